package control

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/base/remedy"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
)

const (
	// maxCallers is how many are served at once. The rest wait.
	maxCallers = 8
	// These limit the size of a request, and the time to send it.
	maxRequest     = 1 << 20
	requestTimeout = 10 * time.Second
	// acceptPause follows a failure to accept, as when descriptors have run out.
	acceptPause = 100 * time.Millisecond
)

// A connection carries one request and its replies, in JSON.
type request struct {
	// Verb is "list", "store", "release" with one name, or one for [Admin.Call], whose input follows.
	Verb  string   `json:"verb"`
	Names []string `json:"names"`
}

// A reply without an Entry or Data is the last.
type reply struct {
	Entry *Entry `json:"holding,omitempty"`
	// Data is part of the output of [Admin.Call].
	Data  []byte `json:"data,omitempty"`
	Error string `json:"error,omitempty"`
	// Pending means that a release is ordered, but not done.
	Pending bool        `json:"pending,omitempty"`
	Store   *storeState `json:"store,omitempty"`
}

// Serve answers requests until ctx ends, and closes l. examine, which may be nil, returns why
// the store would make updates fail.
func Serve(ctx context.Context, l net.Listener, admin Admin, examine func(context.Context) error) {
	var callers sync.WaitGroup
	for range maxCallers {
		callers.Go(func() {
			for ctx.Err() == nil {
				if conn, err := l.Accept(); err == nil {
					serveConn(ctx, conn, admin, examine)
				} else if ctx.Err() == nil {
					time.Sleep(acceptPause)
				}
			}
		})
	}
	<-ctx.Done()
	_ = l.Close() // Nothing can be done about an error.
	callers.Wait()
}

func serveConn(ctx context.Context, conn net.Conn, admin Admin, examine func(context.Context) error) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	buffer := bufio.NewWriter(conn)
	out := json.NewEncoder(buffer)

	var last reply
	in := json.NewDecoder(io.LimitReader(conn, maxRequest))
	verb, names, err := readRequest(conn, in)
	switch {
	case err != nil:
	case verb == "store" && examine != nil:
		last.Store = stateOf(examine(ctx))
	case verb == "list":
		err = admin.List(ctx, names, func(h Entry) error { return out.Encode(reply{Entry: &h}) })
	case verb == "release" && len(names) == 1:
		var done bool
		done, err = admin.Release(ctx, names[0])
		last.Pending = err == nil && !done
	default:
		err = serveCall(ctx, conn, admin, verb, in.Buffered(), out)
	}
	if err != nil {
		last.Error = err.Error()
	}
	_ = errors.Join(out.Encode(last), buffer.Flush()) // The caller notices a reply that is cut short.
}

func readRequest(conn net.Conn, in *json.Decoder) (verb string, names []wire.Name, err error) {
	var r request
	if err := errors.Join(conn.SetReadDeadline(time.Now().Add(requestTimeout)), in.Decode(&r)); err != nil {
		return "", nil, err
	}
	for _, text := range r.Names {
		name, err := wire.ParseName(text)
		if err != nil {
			return "", nil, err
		}
		names = append(names, name)
	}
	return r.Verb, names, nil
}

// Remote is the Admin of the proxy that uses a state folder.
type Remote struct{ StateDir string }

// Reach returns an error unless a proxy listens there.
func (r Remote) Reach(ctx context.Context) error {
	conn, err := r.dial(ctx)
	if err != nil {
		return err
	}
	return conn.Close()
}

func (r Remote) dial(ctx context.Context) (conn net.Conn, err error) {
	err = withAddress(SocketPath(r.StateDir), func(address string) (err error) {
		conn, err = new(net.Dialer).DialContext(ctx, "unix", address)
		return err
	})
	return conn, err
}

// List is [Admin.List].
func (r Remote) List(ctx context.Context, names []wire.Name, show func(Entry) error) error {
	_, err := r.call(ctx, "list", names, show)
	return err
}

// Release is [Admin.Release].
func (r Remote) Release(ctx context.Context, name wire.Name) (done bool, err error) {
	last, err := r.call(ctx, "release", []wire.Name{name}, ignore)
	return err == nil && !last.Pending, err
}

func ignore(Entry) error { return nil }

// call returns the last reply.
func (r Remote) call(ctx context.Context, verb string, names []wire.Name, show func(Entry) error) (reply, error) {
	asked := request{Verb: verb}
	for _, name := range names {
		asked.Names = append(asked.Names, name.String())
	}
	return r.exchange(ctx, asked, nil, func(next reply) error {
		if next.Entry == nil {
			return nil
		}
		return show(*next.Entry)
	})
}

// exchange sends a request and its input, which may be nil. It shows each reply but the last, and
// returns that.
func (r Remote) exchange(ctx context.Context, asked request, input io.Reader, show func(reply) error) (reply, error) {
	conn, err := r.dial(ctx)
	if err != nil {
		return reply{}, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	text, err := json.Marshal(asked) // An Encoder would put a newline before the input.
	if err == nil {
		_, err = conn.Write(text)
	}
	if err != nil {
		return reply{}, err
	}
	if input != nil {
		go sendInput(conn.(*net.UnixConn), input)
	}
	for in := json.NewDecoder(conn); ; {
		var next reply
		switch err := in.Decode(&next); {
		case ctx.Err() != nil:
			return reply{}, ctx.Err()
		case err != nil:
			return reply{}, fmt.Errorf("the proxy's answer was cut short: %w", err)
		case next.Error != "":
			return next, errors.New(next.Error)
		case next.Entry == nil && next.Data == nil:
			return next, nil
		}
		if err := show(next); err != nil {
			return reply{}, err
		}
	}
}

// A storeState says whether the store would take an update. It is empty if all is well.
type storeState struct {
	Cause string `json:"cause,omitempty"`
	Fix   string `json:"fix,omitempty"`
	// Crowded says that the cause is [statefile.ErrCrowded], which keeps out only new names.
	Crowded bool `json:"crowded,omitempty"`
}

func stateOf(fault error) *storeState {
	var state storeState
	if fault != nil {
		state.Cause, state.Fix = remedy.Split(fault)
		state.Crowded = errors.Is(fault, statefile.ErrCrowded)
	}
	return &state
}

// ExamineStore returns why the proxy's updates would fail, with its [remedy], or nil. It returns
// err if it cannot find out.
func (r Remote) ExamineStore(ctx context.Context) (fault, err error) {
	switch last, err := r.call(ctx, "store", nil, ignore); {
	case err != nil && ctx.Err() != nil:
		return nil, fmt.Errorf("the proxy does not answer: %w", ctx.Err())
	case err != nil && last.Error == "":
		return nil, err
	case last.Store == nil: // An earlier release does not know the request.
		return nil, errors.New("the proxy cannot report on its store")
	case last.Store.Cause == "":
		return nil, nil
	case last.Store.Crowded:
		return statefile.ErrCrowded, nil
	case last.Store.Fix == "":
		return errors.New(last.Store.Cause), nil
	default:
		return remedy.With(errors.New(last.Store.Cause), last.Store.Fix), nil
	}
}
