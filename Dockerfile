# Any image with Go, a shell and CA roots will do. It runs on the build machine's
# platform and cross-compiles, so no emulator is needed.
ARG BUILDER=docker.io/library/golang:1.26

FROM --platform=$BUILDPLATFORM $BUILDER AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH
ARG VERSION
RUN CGO_ENABLED=0 GOOS=linux GOARCH=$TARGETARCH \
    go build -trimpath -ldflags "-s -w -X main.version=$VERSION" -o /out/usr/local/bin/ ./cmd/sig0proxy
# The demo keeps its keys in /tmp. A new volume for STATE_DIR takes the mode of the folder
# that it covers, and must suit any --user. COPY can set the mode only of a folder's contents.
RUN mkdir -p -m 1777 /out/tmp /out/var/lib/sig0proxy

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/ /
ARG VERSION
LABEL org.opencontainers.image.title="sig0proxy" \
      org.opencontainers.image.description="A DNS forwarder that verifies and makes SIG(0), SIGZERO and TSIG signatures" \
      org.opencontainers.image.version="$VERSION"
# The program's own default is loopback, which nothing outside a container can reach.
ENV PATH=/usr/local/bin SIG0PROXY_LISTEN=:5300 SIG0PROXY_HTTP_LISTEN=:8053
EXPOSE 5300/udp 5300/tcp 8053/tcp
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/sig0proxy"]
