# Build it with: docker build --file Containerfile --tag netdensest .
ARG BASE=debian:trixie-slim
FROM $BASE

# libpcap compiles capture filters, and nfdump reads the nfcapd files that netdensest cannot.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates curl libpcap0.8 nfdump python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10087 --user-group --home-dir /tmp --shell /usr/sbin/nologin netdensest \
    && install --directory --owner netdensest --group netdensest --mode 700 /var/lib/netdensest

# With "generic", the kernels run on every processor of the image's architecture.
ENV PATH=/opt/netdensest/bin:$PATH NUMBA_CPU_NAME=generic

COPY pyproject.toml README.md /usr/src/netdensest/
COPY netdensest /usr/src/netdensest/netdensest
RUN python3 -m venv /opt/netdensest \
    && pip install --no-cache-dir /usr/src/netdensest \
    && rm -rf /usr/src/netdensest/build \
    && python -m netdensest.precompile

ENV NETDENSEST_STATE_DIR=/var/lib/netdensest
USER 10087:10087
WORKDIR /tmp
VOLUME /var/lib/netdensest
EXPOSE 10087/tcp 2055/udp 4739/udp 6343/udp

# It follows the port of NETDENSEST_LISTEN, and tries HTTPS if HTTP fails.
HEALTHCHECK --interval=30s --timeout=10s --start-period=60s CMD \
    listen=${NETDENSEST_LISTEN:-:10087}; url=localhost:${listen##*:}/healthz; \
    curl --silent --fail --noproxy '*' "http://$url" || curl --silent --fail --noproxy '*' --insecure "https://$url"

ENTRYPOINT ["netdensest"]
CMD ["run", "--flows", "0.0.0.0:2055,0.0.0.0:4739,0.0.0.0:6343", "--listen", "0.0.0.0:10087"]
