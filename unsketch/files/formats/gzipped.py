"""gzip, around any other format."""

import gzip
import io
from dataclasses import replace

from unsketch.files.formats.libraries import damaged
from unsketch.files.stored import Source


def unwrapped(source: Source) -> Source:
    if source.data[:3] != b"\x1f\x8b\x08":
        return source
    content = io.BytesIO()
    with damaged("gzip"), gzip.GzipFile(fileobj=io.BytesIO(source.data)) as stream:
        while block := stream.read(1 << 20):
            source.limits.check_inflated(content.tell() + len(block))
            content.write(block)
    return replace(source, data=content.getvalue(), path=None)
