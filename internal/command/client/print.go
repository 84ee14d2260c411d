package client

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/printable"
	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// Parts selects what [Print] and [Reply.Print] show, as dig's options do.
type Parts uint8

// The parts of a message.
const (
	Comments Parts = 1 << iota
	Question
	Answer
	Authority
	Additional
	Stats

	All = Comments | Question | Answer | Authority | Additional | Stats
)

// Print writes the reply as dig does, and says who signed it.
func (r *Reply) Print(w io.Writer, parts Parts) {
	printMessage(w, r.Msg, r.Reasons(), parts)
	if parts&Stats != 0 {
		fmt.Fprintf(w, ";; Query time: %d msec\n;; SERVER: %s\n;; MSG SIZE  rcvd: %d\n;; SIGNATURE: %s\n",
			r.Elapsed.Milliseconds(), r.Server, len(r.Bytes), r.Origin)
	}
}

// Print writes a message as dig and nsupdate do.
func Print(w io.Writer, m *dns.Msg) { printMessage(w, m, nil, All) }

func printMessage(w io.Writer, m *dns.Msg, reasons []string, parts Parts) {
	titles := []string{"QUESTION", "ANSWER", "AUTHORITY", "ADDITIONAL"}
	if m.Opcode == dns.OpcodeUpdate {
		titles = []string{"ZONE", "PREREQUISITE", "UPDATE", "ADDITIONAL"}
	}
	var questions []string
	for _, q := range m.Question {
		questions = append(questions, q.String()) // It escapes the name.
	}
	if parts&Comments != 0 {
		printHeader(w, m, reasons)
	}
	for i, lines := range [][]string{questions, recordLines(m.Answer), recordLines(m.Ns), recordLines(m.Extra)} {
		switch {
		case len(lines) == 0 || parts&(Question<<i) == 0:
		case parts&Comments != 0:
			fmt.Fprintf(w, ";; %s SECTION:\n%s\n\n", titles[i], strings.Join(lines, "\n"))
		default:
			fmt.Fprintln(w, strings.Join(lines, "\n"))
		}
	}
}

func printHeader(w io.Writer, m *dns.Msg, reasons []string) {
	_, flags, _ := strings.Cut(m.MsgHdr.String(), "\n")
	counts := "QUERY: %d, ANSWER: %d, AUTHORITY: %d, ADDITIONAL: %d"
	if m.Opcode == dns.OpcodeUpdate {
		counts = "ZONE: %d, PREREQ: %d, UPDATE: %d, ADDITIONAL: %d"
	}
	fmt.Fprintf(w, ";; ->>HEADER<<- opcode: %s, status: %s, id: %d\n%s %s\n\n", dns.OpcodeToString[m.Opcode], wire.RcodeName(m.Rcode), m.Id,
		flags, fmt.Sprintf(counts, len(m.Question), len(m.Answer), len(m.Ns), len(m.Extra)))
	opt := m.IsEdns0()
	if opt != nil {
		do := ""
		if opt.Do() {
			do = " do"
		}
		fmt.Fprintf(w, ";; OPT PSEUDOSECTION:\n; EDNS: version: %d, flags:%s; udp: %d\n", opt.Version(), do, opt.UDPSize())
		for _, option := range opt.Option {
			if option.Option() != dns.EDNS0EDE {
				fmt.Fprintf(w, "; OPT=%d: %s\n", option.Option(), optionText(option))
			}
		}
	}
	for _, reason := range reasons {
		fmt.Fprintf(w, "; %s\n", reason)
	}
	if opt != nil || len(reasons) > 0 {
		fmt.Fprintln(w)
	}
}

func recordLines(records []dns.RR) (lines []string) {
	for _, rr := range records {
		if rr.Header().Rrtype != dns.TypeOPT {
			lines = append(lines, RecordText(rr))
		}
	}
	return lines
}

// RecordText returns a record in zone-file notation, safe to print.
func RecordText(rr dns.RR) string {
	h := rr.Header()
	class, ok := dns.ClassToString[h.Class]
	if !ok {
		class = dns.Class(h.Class).String()
	}
	head := fmt.Sprintf("%s\t%d\t%s\t%s", printable.ASCII(h.Name), h.Ttl, class, dns.Type(h.Rrtype))
	if data := rdata.Text(rr); data != "" {
		return head + "\t" + data
	}
	return head
}

// optionText avoids the String methods that take quadratic time in a list of algorithms.
func optionText(option dns.EDNS0) string {
	var s strings.Builder
	switch o := option.(type) {
	case *dns.EDNS0_DAU:
		for code := range slices.Chunk(o.AlgCode, 1) {
			s.WriteString((&dns.EDNS0_DAU{AlgCode: code}).String())
		}
	case *dns.EDNS0_DHU:
		for code := range slices.Chunk(o.AlgCode, 1) {
			s.WriteString((&dns.EDNS0_DHU{AlgCode: code}).String())
		}
	case *dns.EDNS0_N3U:
		return optionText(&dns.EDNS0_DHU{AlgCode: o.AlgCode}) // Both are lists of hashes.
	default:
		return printable.ASCII(option.String())
	}
	return s.String()
}
