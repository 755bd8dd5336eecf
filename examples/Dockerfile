# From the root of a clone: docker build -f examples/Dockerfile -t crowdcache .
FROM golang:1.26 AS build
WORKDIR /src
COPY . .
RUN make install DESTDIR=/out PREFIX=/usr && mkdir /out/data

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/usr /usr
COPY --from=build --chown=65532:65532 /out/data /data
USER 65532:65532
VOLUME /data
ENV CROWDCACHE_DATA=/data \
    CROWDCACHE_SITE=/etc/crowdcache/site.json \
    CROWDCACHE_LISTEN=/ip4/0.0.0.0/tcp/4001,/ip4/0.0.0.0/udp/4001/quic-v1
EXPOSE 4001/tcp 4001/udp
ENTRYPOINT ["/usr/bin/crowdcache"]
CMD ["peer"]
