package keycache_test

import (
	"context"
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/keycache"
)

func Example() {
	// This stands in for a client of the zone's server, with a TSIG key.
	lookup := func(_ context.Context, q keycache.Query) (keycache.Answer, error) {
		reply := new(dns.Msg).SetQuestion(q.Name, q.Type)
		reply.Response, reply.Authoritative = true, true
		if q.Name == "laptop.example.test." {
			key, err := dns.NewRR(q.Name + " 300 KEY 512 3 15 l02Woi0iS8Aa25FQkUd9RMzZHJpBoRQwAQEX1SxZJA4=")
			if err != nil {
				return keycache.Answer{}, err
			}
			reply.Answer = append(reply.Answer, key)
		}
		message, err := reply.Pack()
		return keycache.Answer{Message: message, Protected: true}, err
	}

	cache := keycache.New(keycache.Options{})
	defer cache.Close()
	ring, err := cache.Ring(keycache.Trust{Zones: []string{"example.test"}, Lookup: lookup})
	if err != nil {
		fmt.Println(err)
		return
	}
	for _, name := range []string{"laptop.example.test.", "laptop.example.test.", "laptop.elsewhere.test."} {
		keys, err := ring.Keys(context.Background(), keycache.Request{Name: name})
		fmt.Println(name, len(keys), err)
	}
	fmt.Println("lookups:", cache.Stats().Lookups)
	// Output:
	// laptop.example.test. 1 <nil>
	// laptop.example.test. 1 <nil>
	// laptop.elsewhere.test. 0 <nil>
	// lookups: 1
}
