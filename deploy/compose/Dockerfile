# The collector from its Debian package. The build's context is dist/.
FROM debian:stable-slim
COPY catchment-collector_*.deb /tmp/
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates /tmp/catchment-collector_*.deb \
    && rm -rf /tmp/*.deb /var/lib/apt/lists/*
USER catchment-collector
ENV CATCHMENT_COLLECTOR_CONFIG=/etc/catchment/collector.toml
VOLUME /var/lib/catchment-collector
ENTRYPOINT ["catchment-collector"]
CMD ["serve"]
