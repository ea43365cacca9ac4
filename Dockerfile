# Any image with Python 3.11 or newer, and its venv module, can be the base.
ARG BASE_IMAGE=python:3.12-slim

FROM ${BASE_IMAGE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
RUN python3 -m venv /opt/unsketch
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY unsketch unsketch
COPY worker worker
COPY service service
RUN /opt/unsketch/bin/pip install -c constraints.txt ".[formats,s3,server]"

FROM ${BASE_IMAGE}
RUN useradd --uid 10001 --home-dir /data --create-home unsketch
# A volume takes its permissions from here. A backup or a restore may run as the host's user.
RUN install -d -o unsketch -m 777 /blobs
COPY --from=build /opt/unsketch /opt/unsketch
ENV PATH=/opt/unsketch/bin:$PATH UNSKETCH_HOST=0.0.0.0 UNSKETCH_DATA_DIR=/data/store
USER 10001
WORKDIR /data
EXPOSE 8000
CMD ["unsketch-server", "serve"]
