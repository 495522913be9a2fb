# Any base will do that has Python 3.11 with venv as python3:  docker build --build-arg BASE=... -t bids_sift .
ARG BASE=python:3.11-slim-bookworm
FROM ${BASE}

# To build without a network, mount a folder of wheels and set these two.
ARG PIP_NO_INDEX=0
ARG PIP_FIND_LINKS

COPY pyproject.toml requirements.lock README.md LICENSE containers/install.sh /usr/src/bids_sift/
COPY bids_sift /usr/src/bids_sift/bids_sift
RUN sh /usr/src/bids_sift/install.sh /usr/src/bids_sift

ENV BIDS_SIFT_KERNELS=/opt/bids_sift/kernels LANG=C.UTF-8
LABEL org.opencontainers.image.title="bids_sift" \
      org.opencontainers.image.description="Finds and repairs mixed-up scans in BIDS datasets, and checks DICOM and plain folders" \
      org.opencontainers.image.licenses="Apache-2.0"

# Keeps a place for temporary files and caches under --read-only.
VOLUME /tmp
WORKDIR /tmp
ENTRYPOINT ["/usr/local/bin/bids_sift"]
CMD ["--help"]
