"""A function for each analysis.

A keyword is the command's option, with underscores for hyphens, and None leaves it at the command's default. Each
function hands its keywords, which are all that `locals()` holds, to the command. The decorator adds their help texts to
its docstring, so that they are written once. All raise `UsageError`, `InputError` or `FitError` where the command
would end with the exit code 2, 3 or 4.
"""

import os
from collections.abc import Iterable
from typing import Any, Literal, TypeAlias

import pandas as pd

from survscan.api.data_frames import results_frame
from survscan.api.keywords import option_values, public_function, refuse_unknown_keyword, run_command
from survscan.commands.assoc import AssocSettings
from survscan.commands.catalogue import PLOT_KINDS, load_command
from survscan.commands.curves import CurvesSettings
from survscan.commands.haplo import CompareName, HaploSettings
from survscan.commands.kinship import KinshipSettings, KinshipSourceName
from survscan.commands.null import NullSettings
from survscan.commands.options.declarations import option_names
from survscan.commands.options.model_options import KinshipScaleName, ModelName, TiesName
from survscan.commands.options.set_options import KernelName, PValueName, SetsFormatName
from survscan.commands.options.study_options import VariantIdsName
from survscan.commands.options.variant_options import MissingName, TailName, VariantTestName
from survscan.commands.permute import PermuteSettings, ResampledTestName
from survscan.commands.plot import ManhattanSettings, QqSettings, RegionSettings, SurvivalSettings
from survscan.commands.predict import PictureFormatName, PredictSettings, RiskModelName
from survscan.commands.sets import SetsSettings
from survscan.errors import UsageError, quoted
from survscan.io.results.output_files import STANDARD_OUTPUT

FilePath: TypeAlias = str | os.PathLike[str]
Table: TypeAlias = FilePath | pd.DataFrame  # a file, or a data frame with its columns
IDs: TypeAlias = Table | Iterable[Any]  # or a list of IDs, in which a person may be a pair of FID and IID
Names: TypeAlias = str | Iterable[str]  # a list, or one text with commas
Values: TypeAlias = str | float | Iterable[str | float]
CodingName = Literal["additive", "dominant", "recessive", "genotypic"]
VarianceName = Literal["model", "robust", "uncentred"]


@public_function(AssocSettings)
def assoc(
    *,
    bfile: FilePath | None = None,
    pfile: FilePath | None = None,
    bgen: FilePath | None = None,
    sample: FilePath | None = None,
    bgi: FilePath | None = None,
    ref_last: bool = False,
    vcf: FilePath | None = None,
    dosage: Literal["DS", "GP"] | None = None,
    hard_call_threshold: float | None = None,
    autosomes: int | None = None,
    pheno: Table | None = None,
    time: Names | None = None,
    event: Names | None = None,
    event_value: Values | None = None,
    missing_code: Values | None = None,
    sex: str | None = None,
    entry: str | None = None,
    covar: Table | None = None,
    covar_name: Names | None = None,
    factor: Names | None = None,
    strata: Names | None = None,
    offset: str | None = None,
    ties: TiesName | None = None,
    cluster: str | None = None,
    kinship: Table | Iterable[Table] | None = None,
    kinship_scale: KinshipScaleName | None = None,
    min_kinship: float | None = None,
    trait: Names | None = None,
    condition: Names | None = None,
    condition_list: IDs | None = None,
    model: ModelName | None = None,
    bandwidth: float | None = None,
    weight: str | None = None,
    incidence: Table | None = None,
    imputations: int | None = None,
    keep: IDs | None = None,
    remove: IDs | None = None,
    id_col: str | None = None,
    extract: IDs | None = None,
    exclude: IDs | None = None,
    chr: Values | None = None,
    from_bp: int | None = None,
    to_bp: int | None = None,
    variant_ids: VariantIdsName | None = None,
    mac: float | None = None,
    maf: float | None = None,
    max_maf: float | None = None,
    geno: float | None = None,
    hwe: float | None = None,
    min_info: float | None = None,
    null: FilePath | Iterable[FilePath] | None = None,
    test: VariantTestName | None = None,
    tail: TailName | None = None,
    coding: CodingName | None = None,
    missing: MissingName | None = None,
    interaction: str | None = None,
    min_events: int | None = None,
    refit_below: float | None = None,
    ci: float | None = None,
    by_event: bool = False,
    ph_check: bool = False,
    out: FilePath | None = None,
    gzip: bool = False,
    threads: int | None = None,
    seed: int | None = None,
    quiet: bool = True,
    resamples: int | None = None,
) -> pd.DataFrame:
    """Test each variant, as `survscan assoc` does, and return a row for each that passes the filters.

    Example:
        survscan.assoc(bfile="cohort", pheno=people, time="age", event="cancer", covar_name=["sex", "PC1-PC10"])
    """
    return _main_table("assoc", locals())


@public_function(SetsSettings)
def sets(
    *,
    bfile: FilePath | None = None,
    pfile: FilePath | None = None,
    bgen: FilePath | None = None,
    sample: FilePath | None = None,
    bgi: FilePath | None = None,
    ref_last: bool = False,
    vcf: FilePath | None = None,
    dosage: Literal["DS", "GP"] | None = None,
    hard_call_threshold: float | None = None,
    autosomes: int | None = None,
    pheno: Table | None = None,
    time: Names | None = None,
    event: Names | None = None,
    event_value: Values | None = None,
    missing_code: Values | None = None,
    sex: str | None = None,
    entry: str | None = None,
    covar: Table | None = None,
    covar_name: Names | None = None,
    factor: Names | None = None,
    strata: Names | None = None,
    offset: str | None = None,
    ties: TiesName | None = None,
    cluster: str | None = None,
    kinship: Table | Iterable[Table] | None = None,
    kinship_scale: KinshipScaleName | None = None,
    min_kinship: float | None = None,
    trait: Names | None = None,
    condition: Names | None = None,
    condition_list: IDs | None = None,
    model: ModelName | None = None,
    bandwidth: float | None = None,
    weight: str | None = None,
    incidence: Table | None = None,
    imputations: int | None = None,
    window: int | None = None,
    step: int | None = None,
    window_kb: float | None = None,
    step_kb: float | None = None,
    sets: Table | None = None,
    sets_format: SetsFormatName | None = None,
    border_kb: float | None = None,
    annotation: Names | None = None,
    null: FilePath | Iterable[FilePath] | None = None,
    test: Names | None = None,
    kernel: KernelName | None = None,
    weights: Table | None = None,
    coding: CodingName | None = None,
    variance: VarianceName | None = None,
    tail: TailName | None = None,
    pvalue: PValueName | None = None,
    resamples: int | None = None,
    list_variants: bool = False,
    keep: IDs | None = None,
    remove: IDs | None = None,
    id_col: str | None = None,
    extract: IDs | None = None,
    exclude: IDs | None = None,
    chr: Values | None = None,
    from_bp: int | None = None,
    to_bp: int | None = None,
    variant_ids: VariantIdsName | None = None,
    mac: float | None = None,
    maf: float | None = None,
    max_maf: float | None = None,
    geno: float | None = None,
    hwe: float | None = None,
    min_info: float | None = None,
    out: FilePath | None = None,
    gzip: bool = False,
    threads: int | None = None,
    seed: int | None = None,
    quiet: bool = True,
) -> pd.DataFrame:
    """Test each gene, set or sliding window, as `survscan sets` does, and return a row for each.

    Example:
        survscan.sets(bfile="cohort", null="fit.null.npz", window=25, step=10, test=["kernel", "burden"])
    """
    return _main_table("sets", locals())


@public_function(PermuteSettings)
def permute(
    *,
    bfile: FilePath | None = None,
    pfile: FilePath | None = None,
    bgen: FilePath | None = None,
    sample: FilePath | None = None,
    bgi: FilePath | None = None,
    ref_last: bool = False,
    vcf: FilePath | None = None,
    dosage: Literal["DS", "GP"] | None = None,
    hard_call_threshold: float | None = None,
    autosomes: int | None = None,
    pheno: Table | None = None,
    time: Names | None = None,
    event: Names | None = None,
    event_value: Values | None = None,
    missing_code: Values | None = None,
    sex: str | None = None,
    entry: str | None = None,
    covar: Table | None = None,
    covar_name: Names | None = None,
    factor: Names | None = None,
    strata: Names | None = None,
    offset: str | None = None,
    ties: TiesName | None = None,
    cluster: str | None = None,
    kinship: Table | Iterable[Table] | None = None,
    kinship_scale: KinshipScaleName | None = None,
    min_kinship: float | None = None,
    trait: Names | None = None,
    condition: Names | None = None,
    condition_list: IDs | None = None,
    model: ModelName | None = None,
    bandwidth: float | None = None,
    weight: str | None = None,
    incidence: Table | None = None,
    imputations: int | None = None,
    keep: IDs | None = None,
    remove: IDs | None = None,
    id_col: str | None = None,
    extract: IDs | None = None,
    exclude: IDs | None = None,
    chr: Values | None = None,
    from_bp: int | None = None,
    to_bp: int | None = None,
    variant_ids: VariantIdsName | None = None,
    mac: float | None = None,
    maf: float | None = None,
    max_maf: float | None = None,
    geno: float | None = None,
    hwe: float | None = None,
    min_info: float | None = None,
    null: FilePath | Iterable[FilePath] | None = None,
    test: ResampledTestName | None = None,
    tail: TailName | None = None,
    coding: CodingName | None = None,
    missing: MissingName | None = None,
    interaction: str | None = None,
    min_events: int | None = None,
    refit_below: float | None = None,
    ci: float | None = None,
    by_event: bool = False,
    ph_check: bool = False,
    resamples: int | None = None,
    alpha: float | None = None,
    out: FilePath | None = None,
    gzip: bool = False,
    threads: int | None = None,
    seed: int | None = None,
    quiet: bool = True,
) -> pd.DataFrame:
    """Test each variant with control of the family-wise error rate, as `survscan permute` does.

    It returns a row for each variant. Give `out` to keep the thresholds of significance.

    Example:
        survscan.permute(bfile="cohort", pheno=people, time="age", event="cancer", maf=0.05, resamples=10_000)
    """
    return _main_table("permute", locals())


@public_function(CurvesSettings)
def curves(
    *,
    bfile: FilePath | None = None,
    pfile: FilePath | None = None,
    bgen: FilePath | None = None,
    sample: FilePath | None = None,
    bgi: FilePath | None = None,
    ref_last: bool = False,
    vcf: FilePath | None = None,
    dosage: Literal["DS", "GP"] | None = None,
    hard_call_threshold: float | None = None,
    autosomes: int | None = None,
    pheno: Table | None = None,
    time: Names | None = None,
    event: Names | None = None,
    event_value: Values | None = None,
    missing_code: Values | None = None,
    sex: str | None = None,
    cluster: str | None = None,
    incidence: Table | None = None,
    resamples: int | None = None,
    copula_check: bool = False,
    keep: IDs | None = None,
    remove: IDs | None = None,
    id_col: str | None = None,
    extract: IDs | None = None,
    exclude: IDs | None = None,
    chr: Values | None = None,
    from_bp: int | None = None,
    to_bp: int | None = None,
    variant_ids: VariantIdsName | None = None,
    mac: float | None = None,
    maf: float | None = None,
    max_maf: float | None = None,
    geno: float | None = None,
    hwe: float | None = None,
    min_info: float | None = None,
    out: FilePath | None = None,
    gzip: bool = False,
    threads: int | None = None,
    seed: int | None = None,
    quiet: bool = True,
) -> pd.DataFrame:
    """Compare the genotypes' survival curves, which may cross, as `survscan curves` does. A row is a variant.

    Example:
        survscan.curves(bfile="carriers", pheno=people, time="age", event="cancer", cluster="FID")
    """
    return _main_table("curves", locals())


@public_function(HaploSettings)
def haplo(
    *,
    bfile: FilePath | None = None,
    pfile: FilePath | None = None,
    bgen: FilePath | None = None,
    sample: FilePath | None = None,
    bgi: FilePath | None = None,
    ref_last: bool = False,
    vcf: FilePath | None = None,
    dosage: Literal["DS", "GP"] | None = None,
    hard_call_threshold: float | None = None,
    autosomes: int | None = None,
    pheno: Table | None = None,
    time: Names | None = None,
    event: Names | None = None,
    event_value: Values | None = None,
    missing_code: Values | None = None,
    sex: str | None = None,
    entry: str | None = None,
    covar: Table | None = None,
    covar_name: Names | None = None,
    factor: Names | None = None,
    strata: Names | None = None,
    offset: str | None = None,
    ties: TiesName | None = None,
    snps: Names | None = None,
    compare: CompareName | None = None,
    haplotype: str | None = None,
    reference: str | None = None,
    coding: CodingName | None = None,
    interaction: str | None = None,
    transform: str | None = None,
    no_inbreeding: bool = False,
    min_frequency: float | None = None,
    episodes: Table | None = None,
    window: int | None = None,
    step: int | None = None,
    window_kb: float | None = None,
    step_kb: float | None = None,
    sets: Table | None = None,
    sets_format: SetsFormatName | None = None,
    border_kb: float | None = None,
    annotation: Names | None = None,
    keep: IDs | None = None,
    remove: IDs | None = None,
    id_col: str | None = None,
    extract: IDs | None = None,
    exclude: IDs | None = None,
    chr: Values | None = None,
    from_bp: int | None = None,
    to_bp: int | None = None,
    variant_ids: VariantIdsName | None = None,
    mac: float | None = None,
    maf: float | None = None,
    max_maf: float | None = None,
    geno: float | None = None,
    hwe: float | None = None,
    min_info: float | None = None,
    out: FilePath | None = None,
    gzip: bool = False,
    threads: int | None = None,
    seed: int | None = None,
    quiet: bool = True,
) -> pd.DataFrame:
    """Estimate haplotype effects, even if only some of a cohort are genotyped, as `survscan haplo` does.

    It returns a row for each term of each fit.

    Example:
        survscan.haplo(bfile="typed", pheno=cohort, time="years", event="chd", snps=["rs1", "rs2", "rs3"])
    """
    return _main_table("haplo", locals())


@public_function(PredictSettings)
def predict(
    *,
    bfile: FilePath | None = None,
    pfile: FilePath | None = None,
    bgen: FilePath | None = None,
    sample: FilePath | None = None,
    bgi: FilePath | None = None,
    ref_last: bool = False,
    vcf: FilePath | None = None,
    dosage: Literal["DS", "GP"] | None = None,
    hard_call_threshold: float | None = None,
    autosomes: int | None = None,
    pheno: Table | None = None,
    time: Names | None = None,
    event: Names | None = None,
    event_value: Values | None = None,
    missing_code: Values | None = None,
    sex: str | None = None,
    entry: str | None = None,
    covar: Table | None = None,
    covar_name: Names | None = None,
    factor: Names | None = None,
    strata: Names | None = None,
    offset: str | None = None,
    ties: TiesName | None = None,
    train: IDs | None = None,
    train_fraction: float | None = None,
    explained: float | None = None,
    model: RiskModelName | None = None,
    condition: Names | None = None,
    condition_list: IDs | None = None,
    plot: PictureFormatName | None = None,
    null: FilePath | Iterable[FilePath] | None = None,
    window: int | None = None,
    step: int | None = None,
    window_kb: float | None = None,
    step_kb: float | None = None,
    sets: Table | None = None,
    sets_format: SetsFormatName | None = None,
    border_kb: float | None = None,
    annotation: Names | None = None,
    cluster: str | None = None,
    kinship: Table | Iterable[Table] | None = None,
    kinship_scale: KinshipScaleName | None = None,
    min_kinship: float | None = None,
    keep: IDs | None = None,
    remove: IDs | None = None,
    id_col: str | None = None,
    extract: IDs | None = None,
    exclude: IDs | None = None,
    chr: Values | None = None,
    from_bp: int | None = None,
    to_bp: int | None = None,
    mac: float | None = None,
    maf: float | None = None,
    max_maf: float | None = None,
    geno: float | None = None,
    hwe: float | None = None,
    min_info: float | None = None,
    out: FilePath | None = None,
    gzip: bool = False,
    threads: int | None = None,
    seed: int | None = None,
    quiet: bool = True,
) -> pd.DataFrame:
    """Ask whether sets improve the prediction of risk in held-out people, as `survscan predict` does.

    It returns a row for each set. Give `out` to keep the risk scores and the pictures.

    Example:
        survscan.predict(bfile="cohort", pheno=people, time="years", event="stroke", sets="genes.txt")
    """
    return _main_table("predict", locals())


@public_function(NullSettings)
def null(
    *,
    bfile: FilePath | None = None,
    pfile: FilePath | None = None,
    bgen: FilePath | None = None,
    sample: FilePath | None = None,
    bgi: FilePath | None = None,
    ref_last: bool = False,
    vcf: FilePath | None = None,
    dosage: Literal["DS", "GP"] | None = None,
    hard_call_threshold: float | None = None,
    autosomes: int | None = None,
    pheno: Table | None = None,
    time: Names | None = None,
    event: Names | None = None,
    event_value: Values | None = None,
    missing_code: Values | None = None,
    sex: str | None = None,
    entry: str | None = None,
    covar: Table | None = None,
    covar_name: Names | None = None,
    factor: Names | None = None,
    strata: Names | None = None,
    offset: str | None = None,
    ties: TiesName | None = None,
    cluster: str | None = None,
    kinship: Table | Iterable[Table] | None = None,
    kinship_scale: KinshipScaleName | None = None,
    min_kinship: float | None = None,
    trait: Names | None = None,
    condition: Names | None = None,
    condition_list: IDs | None = None,
    model: ModelName | None = None,
    bandwidth: float | None = None,
    weight: str | None = None,
    incidence: Table | None = None,
    imputations: int | None = None,
    keep: IDs | None = None,
    remove: IDs | None = None,
    id_col: str | None = None,
    out: FilePath | None = None,
    gzip: bool = False,
    threads: int | None = None,
    seed: int | None = None,
    quiet: bool = True,
    interaction: str | None = None,
    resamples: int | None = None,
) -> pd.DataFrame:
    """Fit the null model, as `survscan null` does, and return a row for each of its terms.

    With `out="fit"` the model is saved as fit.null.npz. For genotypes that are in memory, see `fit_null`.

    Example:
        survscan.null(bfile="chr22", pheno=people, time="age", event="cancer", covar_name="sex", out="fit")
    """
    return _main_table("null", locals())


@public_function(KinshipSettings)
def kinship(
    *,
    bfile: FilePath | None = None,
    pfile: FilePath | None = None,
    bgen: FilePath | None = None,
    sample: FilePath | None = None,
    bgi: FilePath | None = None,
    ref_last: bool = False,
    vcf: FilePath | None = None,
    dosage: Literal["DS", "GP"] | None = None,
    hard_call_threshold: float | None = None,
    autosomes: int | None = None,
    fam: FilePath | None = None,
    from_: KinshipSourceName | None = None,
    min_kinship: float | None = None,
    keep: IDs | None = None,
    remove: IDs | None = None,
    id_col: str | None = None,
    extract: IDs | None = None,
    exclude: IDs | None = None,
    chr: Values | None = None,
    from_bp: int | None = None,
    to_bp: int | None = None,
    mac: float | None = None,
    maf: float | None = None,
    max_maf: float | None = None,
    geno: float | None = None,
    hwe: float | None = None,
    min_info: float | None = None,
    out: FilePath | None = None,
    gzip: bool = False,
    threads: int | None = None,
    seed: int | None = None,
    quiet: bool = True,
) -> pd.DataFrame:
    """Find the related pairs, as `survscan kinship` does, and return a row for each. The option --from is `from_`.

    Example:
        survscan.kinship(bfile="cohort", maf=0.05)
    """
    return _main_table("kinship", locals())


@public_function(ManhattanSettings, QqSettings, RegionSettings, SurvivalSettings, own_help={})
def plot(
    kind: Literal["manhattan", "qq", "region", "survival"],
    *tables: Table | list[Table],
    out: FilePath,
    column: str | None = None,
    log_above: float | None = None,
    threshold: float | None = None,
    labels: int | None = None,
    title: str | None = None,
    width: float | None = None,
    height: float | None = None,
    dpi: int | None = None,
    quiet: bool = True,
    lead_kb: float | None = None,
    maf_bins: Values | None = None,
    snp: str | None = None,
    flank_kb: float | None = None,
    chr: str | int | None = None,
    from_bp: int | None = None,
    to_bp: int | None = None,
    coding: CodingName | None = None,
    ci: float | None = None,
    cumulative: bool = False,
    time_label: str | None = None,
    from_time: float | None = None,
    null: FilePath | Iterable[FilePath] | None = None,
    seed: int | None = None,
    bfile: FilePath | None = None,
    pfile: FilePath | None = None,
    bgen: FilePath | None = None,
    sample: FilePath | None = None,
    bgi: FilePath | None = None,
    ref_last: bool = False,
    vcf: FilePath | None = None,
    dosage: Literal["DS", "GP"] | None = None,
    hard_call_threshold: float | None = None,
    autosomes: int | None = None,
    pheno: Table | None = None,
    time: Names | None = None,
    event: Names | None = None,
    event_value: Values | None = None,
    missing_code: Values | None = None,
    sex: str | None = None,
    entry: str | None = None,
    covar: Table | None = None,
    covar_name: Names | None = None,
    factor: Names | None = None,
    strata: Names | None = None,
    offset: str | None = None,
    ties: TiesName | None = None,
    cluster: str | None = None,
    kinship: Table | Iterable[Table] | None = None,
    kinship_scale: KinshipScaleName | None = None,
    min_kinship: float | None = None,
    trait: Names | None = None,
    condition: Names | None = None,
    condition_list: IDs | None = None,
    model: ModelName | None = None,
    bandwidth: float | None = None,
    weight: str | None = None,
    incidence: Table | None = None,
    imputations: int | None = None,
    keep: IDs | None = None,
    remove: IDs | None = None,
    id_col: str | None = None,
) -> None:
    """Write a picture, as `survscan plot` does. Each kind takes only the keywords that are its command's options.

    The tables are results of `assoc` or `sets`. The kind "survival" takes none, but needs genotypes and an outcome.

    Example:
        survscan.plot("manhattan", results, out="hits.png")
    """
    keywords = dict(locals())
    if keywords.pop("kind") not in PLOT_KINDS:
        raise UsageError(f"{quoted(kind)} is not a kind of picture. Choose from {', '.join(PLOT_KINDS)}.")
    command = load_command("plot", kind)
    own_options = option_names(command.settings_class)
    if tables and "tables" not in own_options:
        raise UsageError(f"plot {kind} takes no table")
    keywords["tables"] = [
        table for given in tables for table in (given if isinstance(given, list) else [given])
    ] or None
    for name, value in keywords.items():
        if value is not None and value is not False:
            refuse_unknown_keyword(name, own_options, "plot")
    run_command(command, ["plot", kind], option_values(command.settings_class, keywords))


def _main_table(name: str, keywords: dict[str, Any]) -> pd.DataFrame:
    command = load_command(name)
    values = option_values(command.settings_class, keywords)
    values.setdefault("out", None)  # where the command line has a default prefix, we write no file
    if values["out"] == STANDARD_OUTPUT:
        raise UsageError("out is a prefix for files. Leave it out to keep none.")
    return results_frame(run_command(command, [name], values).tables)
