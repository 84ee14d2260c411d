package soak

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// Each update fills or empties one slot, and puts its ID in the record at lastName.
// So the journal names the update behind each serial, and an update that is applied
// again after any other appears there twice.
const (
	zone     = "soak.test."
	lastName = "last." + zone
	slots    = 16
	// ballast is how many records never change.
	ballast = 40
)

func slotName(slot int) string { return fmt.Sprintf("slot%d.%s", slot, zone) }

func ballastRecords() (records []string) {
	for i := range ballast {
		records = append(records, fmt.Sprintf(`ballast%d.%s 300 IN TXT "%0100d"`, i, zone, i))
	}
	return records
}

func seedZone() testpeer.Zone {
	return testpeer.Zone{Name: zone, Records: strings.Join(append(ballastRecords(), txt(lastName, 0)), "\n")}
}

// An updateID counts from 1.
type updateID int

func txt(name string, id updateID) string { return fmt.Sprintf(`%s 300 IN TXT "%d"`, name, id) }

func (u update) message() []byte { return testpeer.Must(u.unpacked().Pack()) }

// unpacked has no prerequisite, so nothing but the proxies stops a second application.
func (u update) unpacked() *dns.Msg {
	m := new(dns.Msg).SetUpdate(zone)
	set := func(name string, filled bool) {
		header := dns.RR_Header{Name: name, Rrtype: dns.TypeTXT, Class: dns.ClassINET, Ttl: 300}
		records := []dns.RR{&dns.TXT{Hdr: header, Txt: []string{strconv.Itoa(int(u.id))}}}
		if m.RemoveRRset(records); filled {
			m.Insert(records)
		}
	}
	set(slotName(u.slot), !u.empties)
	set(lastName, true)
	return m
}

// updateIn returns the ID of the update that request is, if it is one.
func updateIn(request []byte) (updateID, bool) {
	var m dns.Msg
	if m.Unpack(request) != nil || m.Opcode != dns.OpcodeUpdate || len(m.Ns) == 0 {
		return 0, false
	}
	return updateNamedBy(m.Ns[len(m.Ns)-1])
}

func updateNamedBy(rr dns.RR) (updateID, bool) {
	record, ok := rr.(*dns.TXT)
	if !ok || record.Hdr.Name != lastName || len(record.Txt) != 1 {
		return 0, false
	}
	id, err := strconv.Atoi(record.Txt[0])
	return updateID(id), err == nil
}

// A version is the model of the zone at one serial. An empty slot holds 0.
type version struct {
	serial int
	last   updateID
	slots  [slots]updateID
}

func (v version) after(u update) version {
	v.serial, v.last, v.slots[u.slot] = v.serial+1, u.id, u.id
	if u.empties {
		v.slots[u.slot] = 0
	}
	return v
}

func (v version) soa(ttl int) string {
	return fmt.Sprintf("%[1]s %[2]d IN SOA ns.%[1]s hostmaster.%[1]s %[3]d 3600 600 86400 60", zone, ttl, v.serial)
}

// shows returns what a client sees of a slot, or of the whole zone.
func (v version) shows(slot int) string {
	switch {
	case slot == wholeZone:
		return digest(v.records())
	case v.slots[slot] == 0:
		return fmt.Sprintf(answerFormat, "NXDOMAIN", true, false, []string{}, []string{v.soa(60)}, []string{})
	}
	return fmt.Sprintf(answerFormat, "NOERROR", true, false, []string{txt(slotName(slot), v.slots[slot])}, []string{}, []string{})
}

// records returns the zone as a transfer has it, with the SOA twice.
func (v version) records() []string {
	records := append(ballastRecords(), v.soa(300), v.soa(300), txt(lastName, v.last),
		zone+" 300 IN NS ns."+zone, "ns."+zone+" 300 IN A 127.0.0.1")
	for slot, id := range v.slots {
		if id != 0 {
			records = append(records, txt(slotName(slot), id))
		}
	}
	return records
}

const answerFormat = "%s aa=%t cd=%t answer=%v authority=%v additional=%v"

func answerText(m *dns.Msg) string {
	return fmt.Sprintf(answerFormat, dns.RcodeToString[m.Rcode], m.Authoritative, m.CheckingDisabled,
		lines(m.Answer), lines(m.Ns), lines(m.Extra))
}

func serialIn(records []dns.RR) int {
	for _, rr := range records {
		if soa, ok := rr.(*dns.SOA); ok {
			return int(soa.Serial)
		}
	}
	return 0
}

func zoneText(records []dns.RR) string { return digest(lines(records)) }

func digest(records []string) string {
	slices.Sort(records)
	return fmt.Sprintf("%d records with digest %x", len(records), sha256.Sum256([]byte(strings.Join(records, "\n"))))
}

func lines(records []dns.RR) (texts []string) {
	for _, rr := range records {
		texts = append(texts, strings.ReplaceAll(rr.String(), "\t", " "))
	}
	return texts
}
