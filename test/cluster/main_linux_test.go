package cluster

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"testing"
)

const (
	checkout = "../.."
	// adminConfig exists only in the namespaces of run.sh, so no other cluster is ever reached.
	adminConfig = "/run/kubeconfig"

	repository = "registry.example.test/sig0proxy"
	// release is a commit, and the tag of its image.
	release = "67990ca"
)

// loadImages builds each image of sig0proxy with the last stage of its own Dockerfile.
const loadImages = `
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
load() {
	install -D "$1/bin/sig0proxy" "$work/build/out/usr/local/bin/sig0proxy"
	install -D -m 644 /etc/ssl/certs/ca-certificates.crt "$work/build/etc/ssl/certs/ca-certificates.crt"
	mkdir -p -m 1777 "$work/build/out/tmp" "$work/build/out/var/lib/sig0proxy"
	test/cluster/load-image.sh "$2" "$work/build" <"$1/Dockerfile"
}
load . ` + repository + `:0.1.0

git archive --prefix release/ ` + release + ` | tar -x -C "$work"
CGO_ENABLED=0 go build -C "$work/release" -trimpath -o bin/sig0proxy ./cmd/sig0proxy
load "$work/release" ` + repository + `:` + release

func TestMain(m *testing.M) {
	if err := prepare(); err != nil {
		fmt.Fprintln(os.Stderr, "test/cluster:", err)
		os.Exit(1)
	}
	m.Run()
}

func prepare() error {
	if os.Getenv("KUBECONFIG") != adminConfig {
		return errors.New(`run these tests with "make cluster"`)
	}
	load := exec.Command("sh", "-ec", loadImages)
	load.Dir = checkout
	if out, err := load.CombinedOutput(); err != nil {
		return fmt.Errorf("loading the images: %w\n%s", err, out)
	}
	// Each site has its own in its home, which chooses its namespace.
	return errors.Join(os.Unsetenv("KUBECONFIG"), os.Setenv("REQUIRE_PEERS", "true"))
}
