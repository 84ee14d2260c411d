package holder

import (
	"bytes"
	"encoding/binary"
	"encoding/pem"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// fakeHolder is a holder that gives each request to answer. It hangs up after a reply that is not whole.
func fakeHolder(t testing.TB, answer func(request []byte) (reply []byte)) Paths {
	dir, err := os.MkdirTemp("", "holder") //nolint:usetesting // t.TempDir is too long for a socket.
	testpeer.NoError(t, err)
	l := testpeer.Must(net.Listen("unix", filepath.Join(dir, "socket")))
	var server sync.WaitGroup
	t.Cleanup(func() {
		_ = l.Close()
		server.Wait()
		_ = os.RemoveAll(dir)
	})
	server.Go(func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			for request := readMessage(conn); request != nil; request = readMessage(conn) {
				reply := answer(request)
				if _, err := conn.Write(reply); err != nil || len(reply) < 6 || sizeOf(reply) != len(reply) || reply[0] != request[0] {
					break
				}
			}
			_ = conn.Close()
		}
	})
	return Paths{Agent: l.Addr().String(), TPM: l.Addr().String()}
}

// sizeOf returns the size in the header of a TPM's or an agent's message.
func sizeOf(msg []byte) int {
	if msg[0] == 0x80 {
		return int(binary.BigEndian.Uint32(msg[2:]))
	}
	return 4 + int(binary.BigEndian.Uint32(msg))
}

func readMessage(r io.Reader) (msg []byte) {
	for part := make([]byte, 4096); len(msg) < 5 || len(msg) < sizeOf(append(msg, 0)); {
		n, err := r.Read(part)
		msg = append(msg, part[:n]...)
		if err != nil {
			return nil
		}
	}
	return msg
}

// relayTo returns a stand-in's answer that asks a real holder.
func relayTo(h *testpeer.Holder) func([]byte) []byte {
	return func(request []byte) []byte {
		conn := testpeer.Must(net.Dial("unix", h.Socket))
		defer conn.Close()
		testpeer.Must(conn.Write(request))
		return readMessage(conn)
	}
}

// useTwice opens a key and signs the same with it twice, since a TPM is then asked in another way.
func useTwice(t testing.TB, paths Paths, value string) error {
	key, err := paths.Read(value, "")
	for i := 0; i < 2 && err == nil; i++ {
		var signed []byte
		signer := sigzero.Signer{Key: key, Now: func() time.Time { return time.Unix(1_800_000_000, 0) }}
		if signed, err = signer.SignRequest(testpeer.WithID(testpeer.Query(name, dns.TypeA), 1)); err == nil {
			parsed := testpeer.Must(sigzero.Verifier{Now: signer.Now}.ParseRequest(signed))
			_, wrong := parsed.VerifyAny(key.Public())
			testpeer.NoError(t, wrong)
		}
	}
	return err
}

// Whatever a key's file contains and its holder replies, the result is a right signature or an
// error in plain text. The seeds are what the real holders say.
func FuzzHolder(f *testing.F) {
	for _, h := range []holderKind{holderKinds[0], holderKinds[1], {"swtpm", sigzero.ECDSAP256SHA256}} {
		var replies []byte
		holder, value := h.start(f)
		testpeer.NoError(f, useTwice(f, fakeHolder(f, func(request []byte) []byte {
			reply := relayTo(holder)(request)
			replies = wire.AppendFrame(replies, reply)
			return reply
		}), value))
		file, _ := Cut(value)
		record, rest, _ := strings.Cut(testpeer.ReadFile(f, file), "-----BEGIN")
		var blob []byte
		if block, _ := pem.Decode([]byte("-----BEGIN" + rest)); block != nil {
			blob = block.Bytes
		}
		f.Add(record, blob, replies)
	}
	f.Fuzz(func(t *testing.T, record string, blob, replies []byte) {
		prefix, script := AgentPrefix, bytes.NewReader(replies)
		if len(blob) > 0 {
			prefix, record = TPMPrefix, record+string(pem.EncodeToMemory(&pem.Block{Type: "TSS2 PRIVATE KEY", Bytes: blob}))
		}
		paths := fakeHolder(t, func([]byte) []byte {
			reply, _ := wire.ReadFrame(script, nil)
			return reply
		})
		err := useTwice(t, paths, prefix+testpeer.WriteFile(t, t.TempDir(), "key", record))
		if err != nil && strings.ContainsFunc(err.Error(), func(c rune) bool { return c < ' ' }) {
			t.Errorf("the error is %q", err)
		}
	})
}
