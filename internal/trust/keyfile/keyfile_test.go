package keyfile

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const (
	// The private key is the bytes 0 to 31.
	seed        = "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8="
	material    = "A6EHv/POEL4dcN0Y50vAmWfk1jCbpQ1fHdyGZBJVMbg="
	hostRecord  = "host.example.test. IN KEY 512 3 15 " + material
	privateText = "Private-key-format: v1.3\nAlgorithm: 15 (ED25519)\nPrivateKey: " + seed + "\nCreated: 20260101000000\n"
	pemText     = "-----BEGIN PRIVATE KEY-----\nMC4CAQAwBQYDK2VwBCIEIAABAgMEBQYHCAkKCwwNDg8QERITFBUWFxgZGhscHR4f\n-----END PRIVATE KEY-----\n"
	secret      = "c2VjcmV0LXNlY3JldC1zZWNyZXQtc2VjcmV0//8="
	bindTSIG    = "key \"k.example.test\" {\n\talgorithm hmac-sha256;\n\tsecret \"" + secret + "\";\n};\n"
	knotTSIG    = "key:\n  - id: k.example.test\n    algorithm: hmac-sha256\n    secret: " + secret + "\n"
	tripleTSIG  = "hmac-sha256:k.example.test:" + secret + "\n"
	rootDS      = ". IN DS 20326 8 2 E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D"
)

func write(t *testing.T, name, text string) string {
	t.Helper()
	return testpeer.WriteFile(t, t.TempDir(), name, text)
}

// savings returns text as various editors would save it.
func savings(text string) map[string]string {
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	wide, _ := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune("\uFEFF"+crlf)))
	return map[string]string{
		"clean": text, "CRLF": crlf, "mark": "\uFEFF" + text, "UTF-16": string(wide),
		"no final newline": strings.TrimRight(text, "\n"),
		"trailing blanks":  strings.ReplaceAll(text, "\n", " \t\n"),
		"blank lines":      "\n" + strings.ReplaceAll(text, "\n", "\n\n"),
		"indented":         "    " + strings.ReplaceAll(text, "\n", "\n    "),
		"comment":          "# caf\xe9 (\"\n" + text,
	}
}

// wantError also checks that no secret is quoted.
func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
		return
	}
	for _, hidden := range []string{seed, secret, strings.Split(pemText, "\n")[1]} {
		if strings.Contains(strings.ToLower(err.Error()), strings.ToLower(hidden[:12])) {
			t.Errorf("a secret is quoted: %v", err)
		}
	}
}

func TestAFileOfAnotherKindIsNamedButNotQuoted(t *testing.T) {
	readers := map[kind]func(string) error{
		kindRecords: func(path string) error { _, err := ReadPublicKeys(path); return err },
		kindTSIG:    func(path string) error { _, err := ReadTSIGKeys(path); return err },
		kindPrivate: func(path string) error { _, err := ReadPrivateKey(path, ""); return err },
		kindUnknown: func(path string) error { _, err := ReadAnchors(path); return err },
	}
	for text, is := range map[string]kind{
		privateText: kindPrivate, pemText: kindPEM, bindTSIG: kindTSIG, knotTSIG: kindTSIG, tripleTSIG: kindTSIG, hostRecord: kindRecords,
	} {
		for reads, read := range readers {
			switch {
			case reads == is, reads == kindPrivate && is == kindPEM:
			case reads == kindUnknown && is == kindRecords:
				wantError(t, read(write(t, "f", text)), "f:1: this is a KEY")
			default:
				wantError(t, read(write(t, "f", text)), "f: this is "+string(is))
			}
		}
	}
	for _, read := range readers {
		wantError(t, read(write(t, "f", secret)), "f:1: ")
	}
}

func link(t *testing.T, target, name string) {
	t.Helper()
	if err := os.Symlink(target, name); err != nil {
		t.Fatal(err)
	}
}

func TestKubernetesFolder(t *testing.T) {
	dir, data := t.TempDir(), t.TempDir()
	testpeer.WriteFile(t, data, "host.key", hostRecord)
	testpeer.WriteFile(t, data, "host.private", privateText)
	link(t, data, filepath.Join(dir, "..data"))
	for _, name := range []string{"host.key", "host.private", "withdrawn.key"} {
		link(t, "..data/"+name, filepath.Join(dir, name))
	}
	link(t, data, filepath.Join(dir, "subfolder"))
	for _, name := range []string{".hidden", "old.key~", "old.key.BAK", "#old.key#"} {
		testpeer.WriteFile(t, dir, name, "old."+hostRecord)
	}

	if keys, err := ReadPublicKeys(dir, dir); err != nil || len(keys) != 1 || keys[0].String() != hostRecord {
		t.Errorf("got %v, %v", keys, err)
	}
	if _, err := ReadPrivateKey(filepath.Join(dir, "host.private"), ""); err != nil {
		t.Error(err)
	}
	if got, want := Files(dir), []string{filepath.Join(dir, "host.key"), filepath.Join(dir, "withdrawn.key")}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	_, err := ReadPublicKeys(filepath.Join(dir, "withdrawn.key"))
	wantError(t, err, "no such file")
}

func TestFiles(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, name := range []string{"pair.key", "pair.private", "lone.key", "policy.conf"} {
		testpeer.WriteFile(t, ".", name, "")
	}
	for path, want := range map[string]string{
		"pair.private": "pair.key pair.private",
		"pair.key":     "pair.key pair.private",
		"pair":         "pair pair.key pair.private",
		"gone.private": "gone.key gone.private",
		"lone.key":     "lone.key",
		"policy.conf":  "policy.conf",
		"":             "",
	} {
		if got := strings.Join(Files(path), " "); got != want {
			t.Errorf("%q: got %q, want %q", path, got, want)
		}
	}
}
