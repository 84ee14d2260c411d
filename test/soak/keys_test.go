package soak

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A role is a name whose keys rotate.
type role string

// Each door has a client of its own. The doors share no replay store, so an update
// that both trusted could rightly be applied twice.
const (
	sidecarHost   role = "sidecar.soak.test."
	gatewayHost   role = "gateway.soak.test."
	loneHost      role = "lone.soak.test."
	loneClient    role = "owner.soak.test."
	sidecarClient role = "app.soak.test."
	gatewayClient role = "admin.soak.test."
	simpleSigner  role = simpleZone
)

var roles = []role{sidecarHost, gatewayHost, loneHost, sidecarClient, gatewayClient, loneClient, simpleSigner}

// newKey gives the TSIG key a name of its own: unlike KEYs, two cannot share one.
func (r role) newKey() testpeer.Credential {
	c := testpeer.NewCredential(string(r), wire.SIGZERO)
	c.TSIG.Name = fmt.Sprintf("%x.%s", rand.Uint64(), r)
	return c
}

// inScheme returns a key of newKey's, under the name that it has in a scheme.
func inScheme(c testpeer.Credential, scheme wire.Scheme) testpeer.Credential {
	if scheme == wire.TSIG {
		c.Name = c.TSIG.Name
	}
	return c.In(scheme)
}

// A generation is the keys of one role at one moment.
type generation struct {
	signing testpeer.Credential
	trusted []testpeer.Credential
	// withdrawn, once there is one, is a former key that every proxy has dropped.
	withdrawn *testpeer.Credential
}

func (g generation) public() (keys []*sigzero.PublicKey) {
	for _, c := range g.trusted {
		keys = append(keys, c.Key.Public())
	}
	return keys
}

// files are the settings that name each proxy's files.
type files struct{ sidecar, gateway, lone, reader testpeer.Settings }

// keys holds every key, and the files in which the proxies find them.
type keys struct {
	files files
	// suspects are more keys of the clients at the doors that have a store.
	suspects map[role]suspects
	// primary is the TSIG keys that BIND knows. The gateways take turns with them.
	primary []testpeer.TSIGKey
	turn    int

	mu    sync.Mutex
	roles map[role]generation
}

func newKeys(t *testing.T) *keys {
	k := &keys{
		roles:    map[role]generation{},
		suspects: map[role]suspects{gatewayClient: newSuspects(t, gatewayClient), loneClient: newSuspects(t, loneClient)},
		primary:  []testpeer.TSIGKey{testpeer.NewTSIGKey("even", "hmac-sha256"), testpeer.NewTSIGKey("odd", "hmac-sha512")},
	}
	for _, r := range roles {
		key := r.newKey()
		k.roles[r] = generation{signing: key, trusted: []testpeer.Credential{key}}
	}
	k.files = k.writeAll(t)
	return k
}

func (k *keys) of(r role) generation {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.roles[r]
}

func (k *keys) change(edit func(role, *generation)) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, r := range roles {
		g := k.roles[r]
		edit(r, &g)
		k.roles[r] = g
	}
}

// write makes new files for a proxy.
func (k *keys) write(t *testing.T, host, peer, client role) testpeer.Settings {
	trusted := append([]testpeer.Credential{}, k.of(peer).trusted...)
	for _, c := range k.of(client).trusted {
		trusted = append(trusted, c, inScheme(c, wire.TSIG))
	}
	if suspects, ok := k.suspects[client]; ok {
		for _, s := range suspects.all() {
			trusted = append(trusted, s.Credential)
		}
	}
	return testpeer.Merged(k.of(host).signing.AsHost(t), testpeer.Trusting(t, trusted...))
}

func (k *keys) writeAll(t *testing.T) files {
	gateway, lone := k.write(t, gatewayHost, sidecarHost, gatewayClient), k.write(t, loneHost, loneHost, loneClient)
	key := k.primary[k.turn%len(k.primary)]
	gateway["UPSTREAM_TSIG_KEY"], lone["UPSTREAM_TSIG_KEY"] = key.File(t), key.File(t)
	reader := testpeer.Settings{}
	gateway["SIMPLE_PROOFS"], reader["SIMPLE_ANCHORS"] = simpleFiles(t, k.of(simpleSigner))
	return files{k.write(t, sidecarHost, gatewayHost, sidecarClient), gateway, lone, reader}
}

// install replaces the proxies' files, each in one step.
func (k *keys) install(t *testing.T) {
	replace := func(files, fresh testpeer.Settings) {
		for name, path := range fresh {
			if !filepath.IsAbs(path) {
				continue
			}
			if err := os.Rename(path, files[name]); err != nil {
				t.Fatal(err)
			}
		}
	}
	fresh := k.writeAll(t)
	replace(k.files.sidecar, fresh.sidecar)
	replace(k.files.gateway, fresh.gateway)
	replace(k.files.lone, fresh.lone)
	replace(k.files.reader, fresh.reader)
}

// rotate does for every role as an operator would: trust the new key, sign with it, drop the old one.
func (k *keys) rotate(t *testing.T, reload func(*testing.T)) {
	k.turn++
	old := map[role]testpeer.Credential{}
	for _, step := range []func(role, *generation){
		func(r role, g *generation) { g.trusted = []testpeer.Credential{g.signing, r.newKey()} },
		func(r role, g *generation) { old[r], g.signing = g.signing, g.trusted[1] },
		func(_ role, g *generation) { g.trusted = g.trusted[1:] },
	} {
		k.change(step)
		k.install(t)
		reload(t)
	}
	k.change(func(r role, g *generation) { g.withdrawn = new(old[r]) })
}
