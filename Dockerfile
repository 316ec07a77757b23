FROM debian:13-slim
ENV LANG=C.UTF-8
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates make
COPY . /opt/femdiff
RUN PIP_NO_CACHE_DIR=1 make -C /opt/femdiff && rm -rf /var/lib/apt/lists/*
ENV PATH=/opt/femdiff/.venv/bin:$PATH
WORKDIR /data
CMD ["femdiff", "--help"]
