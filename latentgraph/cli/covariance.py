"""``fit --covariance``: a published matrix in place of the rows that it came from."""

from collections.abc import Sequence

from latentgraph.cli.job import Job
from latentgraph.io.matrices import read_matrix
from latentgraph.io.reader import Position
from latentgraph.io.sources import source_name
from latentgraph.moments import Moments


def read_covariances(job: Job, files: Sequence[str], n_rows: int) -> None:
    """Give the job's model the covariance matrix in a file, as the moments of ``n_rows`` rows."""
    options = job.reader.options
    if len(files) > 1:
        raise ValueError("--covariance takes one file. To add another matrix, use --state.")
    if options.prepare or options.side or job.model.halflife or job.model.alpha == "cv":
        raise ValueError(
            "A matrix (--covariance) has no rows to prepare, adjust, forget or hold out. Leave out "
            "the flags that need rows, such as --prepare, --halflife and --alpha cv."
        )
    job.begin_file(files[0])
    matrix = read_matrix(files[0], options)
    try:
        moments = Moments.from_covariance(matrix, n_rows)
    except ValueError as error:
        raise ValueError(f"{source_name(files[0])} (--covariance): {error}") from None
    job.take(moments)
    job.set_sources(job.model.variables_)
    job.end_file(files[0], Position(n_rows))
