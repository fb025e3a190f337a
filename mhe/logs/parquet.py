"""Tables in Parquet files."""

from mhe.errors import DataError
from mhe.logs.options import MOST_BYTES, MOST_ROWS, too_large
from mhe.logs.tables import FrameTable


def parquet_table(name: str, data: bytes) -> FrameTable:
    """The fields of a struct become columns such as ``pose.x``."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise DataError(f"{name} is a Parquet file, which needs pyarrow. Install it: pip install pyarrow") from None
    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
        if file.metadata.num_rows > MOST_ROWS:
            raise too_large(name, "rows", MOST_ROWS)
        if sum(file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups)) > MOST_BYTES:
            raise too_large(name, "bytes when unpacked", MOST_BYTES)
        table = file.read(use_threads=False)
        while any(map(pyarrow.types.is_struct, table.schema.types)):
            table = table.flatten()
        return FrameTable(table.to_pandas(use_threads=False), name)
    except (pyarrow.ArrowException, OSError) as error:
        raise DataError(f"{name} is a damaged Parquet file ({error}). Copy or export it again.") from None
