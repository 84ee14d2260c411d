package control

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"time"
)

// The verbs for [backup.Store.Export] and [backup.Store.Import].
const (
	Export      = "export"
	Import      = "import"
	ForceImport = "force-import"
)

var errUnknownRequest = errors.New("the proxy does not know that request; use the same release for this command and the proxy")

// Call is [Admin.Call]. Each verb has a case here.
func (d Direct) Call(ctx context.Context, verb string, in io.Reader, out io.Writer) error {
	switch verb {
	case VerbKeys, VerbRevoke, VerbRestore:
		return d.Backup.Guard.Try(func() error { return d.callKeys(ctx, verb, in, out) })
	case Export:
		return d.Backup.Guard.Try(func() error { return d.Backup.Export(ctx, out) })
	case Import, ForceImport:
		return d.Backup.Guard.Try(func() error { return d.Backup.Import(ctx, in, out, verb == ForceImport) })
	}
	return errUnknownRequest
}

// serveCall runs a verb whose input follows its request, and whose output goes back in replies.
func serveCall(ctx context.Context, conn net.Conn, admin Admin, verb string, unread io.Reader, out *json.Encoder) error {
	output := bufio.NewWriterSize(dataWriter{out}, 32<<10)
	err := admin.Call(ctx, verb, io.MultiReader(unread, idleReader{conn}), output)
	return errors.Join(err, output.Flush())
}

// An idleReader gives up on a caller that has stopped sending.
type idleReader struct{ conn net.Conn }

func (r idleReader) Read(b []byte) (int, error) {
	if err := r.conn.SetReadDeadline(time.Now().Add(requestTimeout)); err != nil {
		return 0, err
	}
	return r.conn.Read(b)
}

type dataWriter struct{ out *json.Encoder }

func (w dataWriter) Write(b []byte) (int, error) { return len(b), w.out.Encode(reply{Data: b}) }

// Call is [Admin.Call].
func (r Remote) Call(ctx context.Context, verb string, in io.Reader, out io.Writer) error {
	_, err := r.exchange(ctx, request{Verb: verb}, in, func(next reply) error {
		_, err := out.Write(next.Data)
		return err
	})
	return err
}

// sendInput runs beside the reading of replies, or else each side could wait for the other.
func sendInput(conn *net.UnixConn, in io.Reader) {
	// A failure shows to the proxy as input that ends early, and to us as its reply.
	_, _ = io.Copy(conn, in)
	_ = conn.CloseWrite()
}
