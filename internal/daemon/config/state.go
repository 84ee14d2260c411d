package config

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
	"github.com/sig0proxy/sig0proxy/internal/state/redisconn"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/state/store"
)

// systemdStateDir is the variable in which systemd names a service's folders for state.
// Its key in [Values] begins with "=", as no setting's name can.
const (
	systemdStateDir    = "STATE_DIRECTORY"
	systemdStateDirKey = "=" + systemdStateDir
)

// A Size is a number of bytes.
type Size int

// UnmarshalText reads a number of bytes, KiB, MiB or GiB. Kubernetes' Ki, Mi and Gi will do.
func (s *Size) UnmarshalText(text []byte) error {
	digits := strings.TrimRight(string(text), "KMGiB")
	shift, known := map[string]int{"": 0, "Ki": 10, "Mi": 20, "Gi": 30}[strings.TrimSuffix(string(text[len(digits):]), "B")]
	n, err := strconv.Atoi(digits)
	if err != nil || !known || n < 0 || n > math.MaxInt>>shift {
		return fmt.Errorf("%q is not a size, or is out of range; write it as 64MiB or 1GiB", text)
	}
	*s = Size(n << shift)
	return nil
}

// chooseFolders sets AnchorDir, and leaves StateDir set only if state is to be kept there.
func (s *Settings) chooseFolders(storeIsSet bool, fromSystemd string) {
	if folders := filepath.SplitList(fromSystemd); s.StateDir == "" && len(folders) > 0 {
		s.StateDir, s.stateDirInherited = folders[0], !storeIsSet
	}
	s.AnchorDir = s.StateDir
	if storeIsSet {
		s.StateDir = ""
	}
}

// UsesStateFile reports whether the state file is needed with these files. A folder that
// only systemd has named is used only if the policy grants updates, or if there is
// already a state file, which may have leases.
func (s *Settings) UsesStateFile(f *Files) bool {
	if !s.stateDirInherited {
		return s.StateDir != ""
	}
	_, missing := os.Lstat(statefile.Path(s.StateDir))
	return missing == nil || s.KeepsNames(f) || f.Policy.GrantsSignedUpdates() || f.Policy.GrantsNetworks()
}

// HasLastingStore reports whether there is a folder or a Redis to keep state in.
func (s *Settings) HasLastingStore() bool { return s.StateDir != "" || s.ReplayStore != store.Memory }

func isStoreSetting(name string) bool {
	return name == systemdStateDirKey || strings.HasPrefix(name, "STATE_") || strings.HasPrefix(name, "REPLAY_STORE")
}

// AddStoreFlags is [Values.AddFlags] for a command that works on the store. It takes all of the proxy's
// flags, so that an operator can copy them, but only those of the store have a description.
func (v Values) AddStoreFlags(flags *flag.FlagSet) {
	v.AddFlags(flags)
	for _, d := range Definitions() {
		if !isStoreSetting(d.Name) {
			flags.Lookup(flagName(d.Name)).Usage = ""
		}
	}
}

// ParseStore is [Values.Parse] for such a command. All other settings get their defaults.
func (v Values) ParseStore() (*Settings, error) {
	v = maps.Clone(v)
	maps.DeleteFunc(v, func(name, _ string) bool { return !isStoreSetting(name) })
	return v.parse((*Settings).validateStore)
}

// OpenStore returns the replay store, before its state file is opened. Each connection to
// Redis takes its certificates from the current files.
func (s *Settings) OpenStore(files func() *Files, guard panics.Guard) (*store.Store, error) {
	opened, err := store.Open(s.ReplayStore, store.Options{
		Capacity: s.ReplayCapacity, Namespace: s.ReplayStoreNamespace, Guard: guard,
		Redis: redisconn.Options{Replicas: s.ReplayStoreReplicas, Credentials: func() redisconn.Credentials { return files().ReplayStore }},
	})
	if err != nil {
		return nil, Fault{"REPLAY_STORE", err}
	}
	return opened, nil
}

func (s *Settings) validateStore() error {
	const notEncrypted = "REPLAY_STORE is not encrypted; write it with rediss://, rediss+sentinel:// or rediss+cluster://"
	plain := !redisconn.Encrypted(s.ReplayStore)
	if err := ledger.CheckNamespace(s.ReplayStoreNamespace); err != nil {
		return Fault{"REPLAY_STORE_NAMESPACE", err}
	}
	return cmp.Or(
		faultIf(s.StateMaxSize < statefile.MinSize, "STATE_MAX_SIZE", "less than 1MiB; give a larger size, or leave it unset"),
		faultIf(plain && s.ReplayStoreCAFile != "", "REPLAY_STORE_CA_FILE", notEncrypted),
		faultIf(plain && s.ReplayStoreCert != "", "REPLAY_STORE_CERT", notEncrypted),
		faultIf(s.ReplayStoreCert != "" && s.ReplayStoreKey == "", "REPLAY_STORE_CERT", "it needs REPLAY_STORE_KEY, the file of its private key"),
		faultIf(s.ReplayStoreKey != "" && s.ReplayStoreCert == "", "REPLAY_STORE_KEY", "it needs REPLAY_STORE_CERT, the file of its certificate"),
		faultIf(s.ReplayStoreReplicas > 0 && s.ReplayStore == store.Memory, "REPLAY_STORE_REPLICAS", "only Redis has replicas; set REPLAY_STORE"),
		faultIf(s.ReplayStoreNamespace != "" && s.ReplayStore == store.Memory, "REPLAY_STORE_NAMESPACE", "only Redis has namespaces; set REPLAY_STORE"),
	)
}
