package demo

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"

	"github.com/sig0proxy/sig0proxy/internal/base/plural"
)

// A hop is a place that a request passes, in order.
type hop int

const (
	clientHop hop = iota
	sidecarHop
	gatewayHop
	zoneHop
	resultHop
	// expiryHop is the gateway, once the client has had its answer.
	expiryHop
)

func (h hop) String() string {
	return [...]string{"client", "sidecar", "gateway", "zone", "client", "gateway"}[h]
}

// A narrator prints what the hops report. They report as they finish, last hop
// first, so during the tour it buffers a step's lines and puts them in order.
type narrator struct {
	out      io.Writer
	mu       sync.Mutex
	live     bool
	buffered []remark
}

type remark struct {
	hop  hop
	text string
}

func (n *narrator) say(h hop, text string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.live {
		n.print(remark{h, text})
	} else {
		n.buffered = append(n.buffered, remark{h, text})
	}
}

func (n *narrator) print(r remark) {
	fmt.Fprintf(n.out, "   %-8s %s\n", r.hop, strings.ReplaceAll(r.text, "\n", "\n            "))
}

// flush prints the lines of a step, and says which hops it never reached.
func (n *narrator) flush() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, h := range []hop{sidecarHop, gatewayHop, zoneHop} {
		if !slices.ContainsFunc(n.buffered, func(r remark) bool { return r.hop == h }) {
			n.buffered = append(n.buffered, remark{h, "saw nothing"})
		}
	}
	slices.SortStableFunc(n.buffered, func(a, b remark) int { return cmp.Compare(a.hop, b.hop) })
	for _, r := range n.buffered {
		n.print(r)
	}
	n.buffered = nil
	fmt.Fprintln(n.out)
}

func (n *narrator) goLive() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, r := range n.buffered {
		n.print(r)
	}
	n.live, n.buffered = true, nil
}

// A logReader turns a proxy's own log into remarks.
type logReader struct {
	narrator *narrator
	hop      hop
	expired  chan<- struct{}
}

// A logLine is the fields of a request's line that the demo prints.
type logLine struct {
	Class, Scheme, Name, Type, Operation, Zone, Rule, Outcome, Reason, Cause, Upstream string

	ID             uint16
	OriginalID     *uint16 `json:"original_id"`
	Changes        []string
	Signers        []string
	Claimed        []string `json:"claimed_signers"`
	UpstreamScheme string   `json:"upstream_scheme"`
	Protected      bool
}

var schemeNames = map[string]string{"tsig": "TSIG", "sig0": "SIG(0)", "sigzero": "SIGZERO"}

func (r logReader) Write(b []byte) (int, error) {
	var line logLine
	if json.Unmarshal(b, &line) == nil && line.Outcome != "" {
		r.tell(line)
	}
	return len(b), nil
}

func (r logReader) tell(line logLine) {
	switch {
	case line.Operation != "EXPIRE":
		r.narrator.say(r.hop, line.arrival()+"\n"+line.result())
	case line.Cause != "":
		r.narrator.say(expiryHop, "cannot end the lease of "+line.Name+": "+line.Cause)
	default:
		r.narrator.say(expiryHop, fmt.Sprintf("the lease of %s has ended: deleted %s", line.Name, plural.Of(len(line.Changes), "record")))
		select {
		case r.expired <- struct{}{}:
		default: // Only the tour listens.
		}
	}
}

func (l logLine) arrival() string {
	text := fmt.Sprintf("%s %s, ID %d", cmp.Or(l.Operation, l.Name), cmp.Or(l.Zone, l.Type), l.ID)
	if l.OriginalID != nil {
		text += fmt.Sprintf(", Original ID %d", *l.OriginalID)
	}
	signers := append(l.Signers, l.Claimed...) //nolint:gocritic // One of the two is empty.
	if len(signers) == 0 {
		return text + ", unsigned"
	}
	name, _, _ := strings.Cut(signers[0], "/")
	return fmt.Sprintf("%s, %s by %s %s", text, schemeNames[l.Scheme], name, l.Class)
}

func (l logLine) result() string {
	if l.Reason != "" {
		return l.Outcome + ": " + cmp.Or(l.Cause, l.Reason)
	}
	text := l.Outcome
	if scheme := schemeNames[l.UpstreamScheme]; scheme != "" {
		text = "signed it with " + scheme + " and " + l.Outcome + " it"
	}
	if l.Protected {
		text += "; the reply's signature verified"
	}
	if _, rule, ok := strings.Cut(l.Rule, ": "); ok {
		text = fmt.Sprintf("allowed by %q\n%s", rule, text)
	}
	return text
}
