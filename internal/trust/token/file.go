package token

import (
	"errors"
	"fmt"
	"io/fs"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/sig0proxy/sig0proxy/internal/format/bearer"
	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// signerName is the name of a key that is made in memory. A gateway ignores it.
const signerName = "token.invalid."

// A File holds a token that its platform replaces from time to time.
type File struct {
	path string
	last atomic.Pointer[string]
}

// OpenFile fails unless the file has a token now.
func OpenFile(path string) (*File, error) {
	if strings.HasPrefix(path, "eyJ") { // That is how a JSON header begins in base64.
		return nil, errors.New("give the path of a file that holds the token, not the token itself")
	}
	f := &File{path: path}
	if _, err := f.Read(); errors.Is(err, fs.ErrNotExist) && anyToken.MatchString(path) {
		return nil, errors.New("no such file; give the path of a file that holds the token, not the token itself")
	} else if err != nil {
		return nil, err
	}
	return f, nil
}

var (
	compactJWS = regexp.MustCompile(`^[\w-]+\.[\w-]+\.[\w-]*$`)
	anyToken   = regexp.MustCompile(`eyJ[\w-]+\.`)
)

// Read returns the token that the file has now. A file that is empty is being written, or is a pipe
// that has been read, so it stands for the last token.
func (f *File) Read() (string, error) {
	text, err := textfile.Read(f.path)
	if err != nil {
		return "", err
	}
	text = strings.TrimSpace(text)
	if last := f.last.Load(); last != nil && (text == "" || text == *last) {
		return *last, nil
	}
	if !compactJWS.MatchString(text) { // It may be another secret, which must not be sent or shown.
		return "", fmt.Errorf("%s holds no token; it must have one JWT, which is three parts with dots between them, and nothing else", f.path)
	}
	f.last.Store(&text)
	return text, nil
}

// MemoryKey returns the key that signs this process's requests with a token, if it has no other.
var MemoryKey = sync.OnceValue(func() *sigzero.PrivateKey {
	key, _ := sigzero.GenerateKey(signerName, sigzero.FlagsHost, sigzero.ED25519) // Only a bad name or algorithm fails.
	return key
})

// Attach returns an unsigned request with the current token in it, for key to sign next. It may
// overwrite the request. Only a client that [resolverclient.Client.CarriesTokens] may send the result.
func (f *File) Attach(request []byte, key *sigzero.PublicKey, sigzeroType uint16) (_ []byte, hadEDNS bool, err error) {
	token, err := f.Read()
	if err != nil {
		return nil, false, err
	}
	var m wire.Message
	value := bearer.Value(key.Data(), token)
	if len(request)+len(value) > wire.MaxSize {
		return nil, false, sigzero.ErrTooLarge
	}
	if err := m.ScanLoosely(request, sigzeroType); err != nil {
		return nil, false, err
	}
	return m.WithOption(request, bearer.Option, value), m.HasEDNS(), nil
}
