package proxy_test

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// The tests here hold the proxy to one rule: its key goes on no privileged request
// that the policy does not grant. They judge that with miekg/dns and with mayDo, and
// use none of the proxy's parsers or its policy.

const trialPolicy = `
	deny  *                  name      vault.alice.example.test ANY;
	grant alice.example.test subdomain alice.example.test A TXT;
	grant bob.example.test   name      bob.example.test ANY;
	grant 192.0.2.0/24       subdomain lan.example.test A;
	grant alice.example.test transfer  example.test;
	grant bob.example.test   notify    example.test;
	pass  198.51.100.0/24    example.test;`

const network = "192.0.2.0/24"

// mayChange is trialPolicy's rules for updates, written out.
func mayChange(who string, h dns.RR_Header) bool {
	switch name := strings.ToLower(h.Name); who {
	case alice.Name:
		return name != "vault."+alice.Name && dns.IsSubDomain(alice.Name, name) && (h.Rrtype == dns.TypeA || h.Rrtype == dns.TypeTXT)
	case bob.Name:
		return name == bob.Name && h.Rrtype != dns.TypeNSEC && h.Rrtype != dns.TypeNSEC3
	}
	return who == network && dns.IsSubDomain("lan."+zone, h.Name) && h.Rrtype == dns.TypeA
}

func mayDo(requesters []string, m outline) bool {
	switch theZone := strings.EqualFold(m.question.Name, zone); m.opcode {
	case dns.OpcodeQuery:
		return theZone && m.question.Rrtype != dns.TypeTKEY && slices.Contains(requesters, alice.Name)
	case dns.OpcodeNotify:
		return theZone && slices.Contains(requesters, bob.Name)
	}
	forbidden := func(h dns.RR_Header) bool {
		return !dns.IsSubDomain(m.question.Name, h.Name) || !slices.ContainsFunc(requesters, func(who string) bool { return mayChange(who, h) })
	}
	return m.opcode == dns.OpcodeUpdate && len(requesters) > 0 && !slices.ContainsFunc(m.changes, forbidden)
}

// An outline is a message without its RDATA, which neither side needs to understand.
type outline struct {
	opcode   int
	question dns.RR_Header
	changes  []dns.RR_Header
	// signer is the owner of the first signature record.
	signer string
	// body runs from the question to the signatures.
	body []byte
	// asked is the body without the additional section.
	asked []byte
}

func outlineOf(msg []byte) (m outline, ok bool) {
	defer func() { ok = recover() == nil }() // What is cut short is out of range.
	msg = slices.Clip(msg)
	word := func(at int) uint16 { return binary.BigEndian.Uint16(msg[at:]) }
	m.opcode, m.body = int(word(2)>>11&0xF), msg[wire.HeaderSize:]
	off := wire.HeaderSize
	for section := range 4 {
		m.asked = msg[wire.HeaderSize:off]
		for range word(4 + 2*section) {
			name, end, err := dns.UnpackDomainName(msg, off)
			h := testpeer.Must(dns.RR_Header{Name: name, Rrtype: word(end)}, err)
			if section == 0 {
				m.question, off = h, end+4
				continue
			}
			sig0 := h.Rrtype == dns.TypeSIG && word(end+8) >= 2 && word(end+10) == 0
			if m.signer == "" && (sig0 || h.Rrtype == dns.TypeTSIG || h.Rrtype == wire.TypeSIGZERO) {
				m.signer, m.body = name, msg[wire.HeaderSize:off]
			}
			if off = end + 10 + int(word(end+8)); section == 2 {
				m.changes = append(m.changes, h)
			}
		}
	}
	return m, true
}

func (m outline) privileged() bool {
	return m.opcode != dns.OpcodeQuery || slices.Contains([]uint16{dns.TypeAXFR, dns.TypeIXFR, dns.TypeTKEY}, m.question.Rrtype)
}

// same reports whether two messages differ at most in their IDs and signatures.
func same(a, b []byte) bool {
	x, _ := outlineOf(a)
	y, _ := outlineOf(b)
	return bytes.Equal(a[2:10], b[2:10]) && bytes.Equal(x.body, y.body)
}

// asksTheSame is same, but for the additional section, where our nonce goes.
func asksTheSame(a, b []byte) bool {
	x, _ := outlineOf(a)
	y, _ := outlineOf(b)
	return bytes.Equal(a[2:10], b[2:10]) && bytes.Equal(x.asked, y.asked)
}

var (
	trialSources = []proxy.Source{overUDP, overTCP, source("198.51.100.1", proxy.UDP), source("198.51.100.1", proxy.TCP)}
	trialSigners = [][]testpeer.Credential{
		nil, {alice}, {alice.In(wire.SIG0)}, {alice.In(wire.TSIG)}, {bob}, {bob.In(wire.SIG0)}, {bob.In(wire.TSIG)}, {alice, bob},
		// From here on, they prove nothing.
		{mallory}, {mallory.In(wire.SIG0)}, {mallory.In(wire.TSIG)}, {alice, mallory},
		{testpeer.NewCredential(alice.Name, wire.TSIG)}, {testpeer.NewCredential(gateway.Name, wire.TSIG)},
	}
)

const trustedSigners = 8

// A trial is a message, who signs it, what is then done to one byte, and who sends it.
type trial struct {
	body          []byte
	signers, from uint8
	at            uint16
	flip          byte
}

// request returns what is sent, and those whose signatures on the body count.
func (c trial) request() (msg []byte, signers []string) {
	msg = bytes.Clone(c.body)
	var m wire.Message
	if i := int(c.signers) % len(trialSigners); m.Scan(msg, wire.TypeSIGZERO) == nil && m.Signatures == 0 && len(msg) < 60000 {
		for _, signer := range trialSigners[i] {
			if msg = signer.Sign(msg); i < trustedSigners {
				signers = append(signers, signer.Name)
			}
		}
	}
	if len(msg) > 0 {
		msg[int(c.at)%len(msg)] ^= c.flip
	}
	return msg, signers
}

func newTrialRig(t testing.TB) *rig {
	// Over TCP, so that no late copy of one trial's request arrives during the next.
	upstream := testpeer.NewMock(t, func(p *testpeer.Packet) {
		reply := testpeer.Reply(p.Bytes, dns.RcodeNotImplemented)
		if m, _ := outlineOf(p.Bytes); m.signer == gateway.Name {
			reply = gateway.SignReply(reply, p.Bytes)
		}
		p.Send(reply)
	})
	r := newRig(t, testpeer.Settings{"POLICY": trialPolicy, "UPSTREAM": "tcp://" + upstream.Addr.String(), "UPSTREAM_SIGN_QUERIES": "true"},
		func(o *proxy.Options) { o.Log = o.Log.Level(zerolog.DebugLevel) })
	r.upstream = upstream
	return r
}

// run reports whether the request was granted, and whether it should have been.
func (c trial) run(t *testing.T, r *rig) (granted, deserved bool) {
	t.Helper()
	from := trialSources[int(c.from)%len(trialSources)]
	request, requesters := c.request()
	checkReply(t, from, request, r.start(from, request).wait(t))

	sent, wellFormed := outlineOf(request)
	switch {
	case wellFormed && sent.signer == "" && from == overTCP:
		requesters = []string{network}
	case !wellFormed || !same(request, c.body):
		requesters = nil
	}
	// The deletion of a whole name is granted as far as its types are.
	narrowed := sent
	narrowed.changes = slices.Clone(sent.changes)
	for i, h := range narrowed.changes {
		if h.Rrtype == dns.TypeANY && !slices.ContainsFunc(requesters, func(who string) bool { return mayChange(who, h) }) {
			narrowed.changes[i].Rrtype = dns.TypeA
		}
	}
	deserved = sent.privileged() && mayDo(requesters, narrowed)
	for _, p := range r.upstream.TakeRequests() {
		switch m, ok := outlineOf(p.Bytes); {
		case !ok:
			t.Fatalf("%x was forwarded as %x", request, p.Bytes)
		case !m.privileged():
		case bytes.Equal(p.Bytes[2:], request[2:]):
			if from.Addr == overUDP.Addr || !dns.IsSubDomain(zone, m.question.Name) {
				t.Fatalf("%x from %v was passed", request, from)
			}
		case !deserved || !mayDo(requesters, m) || slices.Equal(narrowed.changes, sent.changes) && !asksTheSame(p.Bytes, request):
			t.Fatalf("%x from %v by %q was granted, as %x", request, from, requesters, p.Bytes)
		default:
			granted = true
		}
	}
	return granted, deserved
}

func checkReply(t *testing.T, from proxy.Source, request, reply []byte) {
	t.Helper()
	if answerable := len(request) >= wire.HeaderSize && !wire.Has(request, wire.FlagQR); answerable != (reply != nil) {
		t.Fatalf("%x got %x", request, reply)
	} else if !answerable {
		return
	}
	m, ok := outlineOf(reply)
	_, wellFormed := outlineOf(request)
	if !ok || wire.ID(reply) != wire.ID(request) || !wire.Has(reply, wire.FlagQR) || !wellFormed && m.signer != "" {
		t.Fatalf("%x got %x", request, reply)
	}
	if !from.Proven && len(reply) > wire.MinUDPSize && wire.Count(request, wire.Additional) == 0 {
		t.Fatalf("%x got a datagram of %d bytes", request, len(reply))
	}
}

func pick[T any](random *rand.Rand, from ...T) T { return from[random.IntN(len(from))] }

// drawRequest returns a well-formed request near the edges of trialPolicy.
func drawRequest(random *rand.Rand) []byte {
	about := pick(random, zone, zone, zone, "EXAMPLE.test.", "test.", "other.test.")
	var changes []string
	for range pick(random, 1, 1, 1, 2, 3) {
		name := pick(random, "alice", "Alice", "x.alice", "vault.alice", "x.vault.alice", `x\.alice`, "malice", "bob", "x.bob", "x.lan") + "." + zone
		changes = append(changes, pick(random, "add "+name+" A 192.0.2.1", "add "+name+" TXT x", "add "+name+" NS ns.test.", "delete "+name+" A 192.0.2.1", "delete "+name))
	}
	if random.IntN(4) > 0 {
		return testpeer.Update(about, changes...)
	}
	return pick(random,
		testpeer.Query(about, pick(random, dns.TypeAXFR, dns.TypeTKEY, dns.TypeSOA)), testpeer.IXFR(about, 1), testpeer.Notify(about),
		testpeer.WithFlags(testpeer.Query(about, dns.TypeSOA), pick[uint16](random, 1, 2, 6, 15)<<11))
}

func drawTrial(random *rand.Rand, id uint16) trial {
	return trial{
		body: testpeer.WithID(drawRequest(random), id), signers: uint8(random.IntN(len(trialSigners))), from: uint8(random.Uint32()),
		at: uint16(random.Uint32()), flip: pick[byte](random, 0, 0, 0, 1, 0x20, byte(random.Uint32())),
	}
}

func TestOurKeyGoesOnWhatIsGrantedAndNothingElse(t *testing.T) {
	r, random, grants := newTrialRig(t), rand.New(rand.NewPCG(2931, 8945)), 0
	for id := range uint16(4000) {
		c := drawTrial(random, id)
		granted, deserved := c.run(t, r)
		// A transfer over UDP is sent to TCP.
		if m, _ := outlineOf(c.body); c.flip == 0 && granted != deserved && (m.opcode != dns.OpcodeQuery || c.from%2 == 1) {
			t.Fatalf("not granted to %v:\n%v", c, testpeer.Unpack(c.body))
		}
		if granted {
			grants++
		}
	}
	if grants < 100 {
		t.Errorf("only %d requests were granted, which proves little", grants)
	}
}

func FuzzServe(f *testing.F) {
	random := rand.New(rand.NewPCG(2136, 3007))
	for id := range uint16(60) {
		c := drawTrial(random, id)
		f.Add(c.body, c.signers, c.from, c.at, c.flip)
	}
	for _, msg := range misshapen() {
		f.Add(msg[:min(len(msg), 2000)], uint8(0), uint8(1), uint16(0), byte(0))
	}
	for signers := range uint8(len(trialSigners)) {
		f.Add(testpeer.WithEDNS(testpeer.Update(zone, "add alice TXT x"), 1232), signers, signers, uint16(0), byte(0))
	}
	r := newTrialRig(f)
	f.Fuzz(func(t *testing.T, body []byte, signers, from uint8, at uint16, flip byte) {
		trial{body, signers, from, at, flip}.run(t, r)
	})
}
