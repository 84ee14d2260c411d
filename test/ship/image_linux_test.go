package ship

import (
	"crypto/x509"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const (
	builderImage = "localhost/builder"
	imageVersion = "1.2.3-test"
	maxImageSize = 24_000_000
	caRoots      = "/etc/ssl/certs/ca-certificates.crt"
)

// An engine is the environment of a buildah that needs no daemon, overlay or registry.
type engine []string

func newEngine(t *testing.T) engine {
	t.Helper()
	dir := t.TempDir()
	storage := fmt.Sprintf("[storage]\ndriver = \"vfs\"\ngraphroot = %q\nrunroot = %q\n", dir+"/graph", dir+"/run")
	return engine{
		"BUILDAH_ISOLATION=chroot", "STORAGE_DRIVER=vfs", "TMPDIR=" + dir,
		"CONTAINERS_STORAGE_CONF=" + writeFile(t, filepath.Join(dir, "storage.conf"), storage, 0o600),
	}
}

func (e engine) buildah(t *testing.T, args ...string) string {
	t.Helper()
	return output(t, checkout, e, "buildah", args...)
}

// makeBuilder stands in for the golang image. It holds a shell and CA roots; the flags
// that it returns lend it this machine's Go and caches, which vfs would copy for each step.
func (e engine) makeBuilder(t *testing.T) (flags []string) {
	t.Helper()
	container := e.buildah(t, "from", "scratch")
	root := e.buildah(t, "mount", container)
	files := []string{caRoots, "/bin/sh", "/bin/mkdir"}
	files = append(files, regexp.MustCompile(`/\S*\.so\S*`).FindAllString(output(t, "", nil, "ldd", files[1:]...), -1)...)
	for _, file := range files {
		writeFile(t, filepath.Join(root, file), testpeer.ReadFile(t, file), 0o755)
	}
	testpeer.NoError(t, os.Mkdir(filepath.Join(root, "tmp"), 0o777))

	config := []string{"config", "--env=PATH=/host/GOROOT/bin:/bin", "--env=GOPROXY=off"}
	for name, access := range map[string]string{"GOROOT": "ro", "GOMODCACHE": "rw", "GOCACHE": "rw"} {
		config = append(config, "--env="+name+"=/host/"+name)
		flags = append(flags, "--volume="+output(t, "", nil, "go", "env", name)+":/host/"+name+":"+access)
	}
	e.buildah(t, append(config, container)...)
	e.buildah(t, "commit", "--rm", container, builderImage)
	return append(flags, "--pull-never", "--build-arg=BUILDER="+builderImage)
}

func TestImage(t *testing.T) {
	e := newEngine(t)
	flags := strings.Join(e.makeBuilder(t), " ")
	for _, arch := range []string{"amd64", "arm64"} {
		t.Run(arch, func(t *testing.T) {
			image := "localhost/sig0proxy:" + arch
			output(t, checkout, e, "make", "image", "ENGINE=buildah", "VERSION="+imageVersion, "IMAGE="+image,
				"IMAGEFLAGS=--platform=linux/"+arch+" "+flags)
			container := e.buildah(t, "from", "--pull-never", "--arch", arch, image)
			inspect := func(format string) string { return e.buildah(t, "inspect", "--format", format, container) }
			if got, want := inspect("{{.OCIv1.Architecture}} {{.OCIv1.Config.User}}"), arch+" 65532:65532"; got != want {
				t.Errorf("the architecture and user are %q, want %q", got, want)
			}
			entrypoint := inspect("{{index .OCIv1.Config.Entrypoint 0}}")
			wantSmallRoot(t, e.buildah(t, "mount", container), entrypoint, arch)
			if arch == runtime.GOARCH {
				testpeer.Contains(t, e.buildah(t, "run", container, "--", "sig0proxy", "version"), imageVersion)
				wantWholeDemo(t, e.buildah(t, "run", "--cap-drop=all", container, "--", entrypoint, "demo", "--once"))
				e.wantGateway(t, container, entrypoint)
			}
		})
	}
}

func wantSmallRoot(t *testing.T, root, entrypoint, arch string) {
	t.Helper()
	wantStaticBinary(t, filepath.Join(root, entrypoint), "linux", arch, imageVersion)
	if !x509.NewCertPool().AppendCertsFromPEM([]byte(testpeer.ReadFile(t, root, caRoots))) {
		t.Error("the image has no CA roots")
	}
	size := 0
	testpeer.NoError(t, fs.WalkDir(os.DirFS(root), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			size += len(testpeer.ReadFile(t, root, path))
			if !slices.Contains([]string{entrypoint, caRoots}, "/"+path) {
				t.Errorf("the image has a stray file, %s", path)
			}
		}
		return err
	}))
	t.Logf("the %s image holds %.1f MB", arch, float64(size)/1e6)
	if size > maxImageSize {
		t.Errorf("that is more than %d bytes", maxImageSize)
	}
}

// wantGateway leaves the listeners as the image sets them, and comes from outside localhost.
func (e engine) wantGateway(t *testing.T, container, entrypoint string) {
	t.Helper()
	s, keys := newSite(t, primaryHost), t.TempDir()
	writeFile(t, filepath.Join(keys, "tsig.key"), s.tsig.Statement(), 0o644)
	cmd := exec.Command(testpeer.Path(t, "buildah"), "run", "--cap-drop=all", "--volume="+keys+":/keys:ro",
		"--env=SIG0PROXY_STATE_DIR=/var/lib/sig0proxy",
		"--env=SIG0PROXY_UPSTREAM="+primaryHost, "--env=SIG0PROXY_UPSTREAM_TSIG_KEY=/keys/tsig.key",
		"--env=SIG0PROXY_KEY_ZONES="+zone, "--env=SIG0PROXY_POLICY=grant *.hosts.example.test self . A AAAA;",
		container, "--", entrypoint)
	cmd.Env = append(os.Environ(), e...)
	p := testpeer.StartProxy(t, cmd)
	defer p.Stop() // buildah passes SIGTERM on, as it could not SIGKILL.

	s.wantGateway(t, at(podHost, 5300))
	glob(t, e.buildah(t, "mount", container), "var/lib/sig0proxy/*")
	if status, body := testpeer.Get(at(podHost, 8053).String(), "/readyz"); status != http.StatusOK {
		t.Errorf("/readyz: %d %s", status, body)
	}
}
