package client

import (
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
)

func TestRunsThatStartTogetherShareOneKey(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "key.pem")
	keys := make([]string, 8)
	var runs sync.WaitGroup
	for i := range keys {
		runs.Go(func() {
			testpeer.Must(ensureKey(path))
			keys[i] = testpeer.Must(keyfile.ReadPrivateKey(path, "lamp")).Public().String()
		})
	}
	runs.Wait()
	if len(slices.Compact(keys)) != 1 || testpeer.Must(ensureKey(path)) || len(testpeer.Must(os.ReadDir(filepath.Dir(path)))) != 1 {
		t.Errorf("%v", keys)
	}
}
