"""gzip, around any other format."""

import gzip
import io
from dataclasses import replace

from unsketch.files.formats.libraries import as_file, decoding
from unsketch.files.stored import Source


def unwrapped(source: Source) -> Source:
    if source.data[:3] != b"\x1f\x8b\x08":
        return source
    content = io.BytesIO()
    with decoding("gzip"), gzip.GzipFile(fileobj=as_file(source.data)) as stream:
        while block := stream.read(1 << 20):
            source.limits.check_inflated(content.tell() + len(block))
            content.write(block)
    return replace(source, data=content.getvalue())
