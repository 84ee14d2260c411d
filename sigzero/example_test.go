package sigzero_test

import (
	"errors"
	"fmt"
	"log"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A client signs a request, and a server verifies it.
func Example() {
	key, err := sigzero.GenerateKey("host.example.test", sigzero.FlagsHost, sigzero.ED25519)
	if err != nil {
		log.Fatal(err)
	}
	// Any DNS library can build the message.
	request, err := new(dns.Msg).SetUpdate("example.test.").Pack()
	if err != nil {
		log.Fatal(err)
	}
	signed, err := sigzero.Signer{Key: key, Scheme: sigzero.SIG0}.SignRequest(request)
	if err != nil {
		log.Fatal(err)
	}

	// The server learns who claims to have signed, finds that KEY, and verifies.
	m, err := sigzero.Verifier{}.ParseRequest(signed)
	if err != nil {
		log.Fatal(err)
	}
	for _, s := range m.Signatures {
		fmt.Println("claimed:", s.Scheme, "by", s.Signer)
	}
	proofs, err := m.Verify(key.Public())
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("proved:", proofs[0].Key.Name())
	// Output:
	// claimed: SIG(0) by host.example.test.
	// proved: host.example.test.
}

// A reply's signature covers the request too, so it fits no other.
func ExampleSigner_SignReply() {
	key, _ := sigzero.GenerateKey("ns.example.test", sigzero.FlagsHost, sigzero.ED25519)
	query := new(dns.Msg).SetQuestion("www.example.test.", dns.TypeA)
	request, _ := query.Pack()
	reply, _ := new(dns.Msg).SetReply(query).Pack()

	signed, err := sigzero.Signer{Key: key}.SignReply(reply, request)
	if err != nil {
		log.Fatal(err)
	}

	other, _ := new(dns.Msg).SetQuestion("mail.example.test.", dns.TypeA).Pack()
	for _, sent := range [][]byte{request, other} {
		m, err := sigzero.Verifier{}.ParseReply(signed, sent)
		if err != nil {
			log.Fatal(err)
		}
		switch proof, err := m.VerifyAny(key.Public()); {
		case err == nil:
			fmt.Println("signed by", proof.Key.Name())
		case errors.Is(err, sigzero.ErrBadSignature):
			fmt.Println("not the reply to this request")
		}
	}
	// Output:
	// signed by ns.example.test.
	// not the reply to this request
}

// Each later message of a zone transfer is chained to the one before it.
func ExampleSigner_SignNext() {
	key, _ := sigzero.GenerateKey("ns.example.test", sigzero.FlagsHost, sigzero.ED25519)
	query := new(dns.Msg).SetAxfr("example.test.")
	request, _ := query.Pack()

	var stream [][]byte
	signer := sigzero.Signer{Key: key}
	sign, previous := signer.SignReply, request
	for _, record := range []string{"a.example.test. TXT one", "b.example.test. TXT two"} {
		rr, _ := dns.NewRR(record)
		part := new(dns.Msg).SetReply(query)
		part.Answer = []dns.RR{rr}
		msg, _ := part.Pack()
		signed, err := sign(msg, previous)
		if err != nil {
			log.Fatal(err)
		}
		stream = append(stream, signed)
		sign, previous = signer.SignNext, signed
	}

	var verifier sigzero.Verifier
	parse, previous := verifier.ParseReply, request
	for _, msg := range stream {
		m, err := parse(msg, previous)
		if err != nil {
			log.Fatal(err)
		}
		if _, err := m.VerifyAny(key.Public()); err != nil {
			log.Fatal(err)
		}
		var part dns.Msg
		if err := part.Unpack(m.Stripped()); err != nil {
			log.Fatal(err)
		}
		fmt.Println(part.Answer[0].Header().Name)
		parse, previous = verifier.ParseNext, msg
	}
	// Output:
	// a.example.test.
	// b.example.test.
}

// SIGZERO lets several keys sign one request, as an update to their several names needs.
func ExampleSigner_SignRequest_coSigning() {
	alice, _ := sigzero.GenerateKey("alice.example.test", sigzero.FlagsHost, sigzero.ED25519)
	bob, _ := sigzero.GenerateKey("bob.example.test", sigzero.FlagsHost, sigzero.ECDSAP256SHA256)
	request, err := new(dns.Msg).SetUpdate("example.test.").Pack()
	if err != nil {
		log.Fatal(err)
	}
	for _, key := range []*sigzero.PrivateKey{alice, bob} {
		if request, err = (sigzero.Signer{Key: key, Scheme: sigzero.SIGZERO}).SignRequest(request); err != nil {
			log.Fatal(err)
		}
	}

	m, err := sigzero.Verifier{}.ParseRequest(request)
	if err != nil {
		log.Fatal(err)
	}
	proofs, err := m.Verify(alice.Public(), bob.Public())
	if err != nil {
		log.Fatal(err)
	}
	for _, proof := range proofs {
		fmt.Println(proof.Key.Name(), proof.Key.Algorithm())
	}
	// Output:
	// alice.example.test. ED25519
	// bob.example.test. ECDSAP256SHA256
}
