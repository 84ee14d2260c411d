package ship

import (
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A fault is one that the text of an alert describes.
type fault struct {
	alert, name string
	// setUp starts a healthy gateway, and returns what causes the fault.
	setUp func(*drill) (cause func())
	// also are the other alerts that may fire, because their text is true as well.
	also []string
}

var (
	failing = []string{"Sig0proxyRequestsFailing"}
	unknown = []string{"Sig0proxyRequestsFailing", "Sig0proxyUpdateOutcomeUnknown"}
	// A reply that does not verify may be forged, so the gateway waits a second for another.
	slow     = []string{"Sig0proxyRequestsFailing", "Sig0proxyQueriesSlow"}
	shedding = []string{"Sig0proxySheddingLoad"}
)

var faults = []fault{
	// These take longest, so they start first.
	{"Sig0proxyLeaseExpiryBehind", "the upstream refuses to delete", expiryMeets(refusal), nil},
	{"Sig0proxyLeaseExpiryBehind", "the upstream is away", expiryMeets(hangUp), nil},

	{"Sig0proxyDown", "the process ends", func(d *drill) func() { d.start(); return d.proxy.Kill }, nil},
	{"Sig0proxyPanicked", "a plug-in has a bug", plugInPanics, nil},
	{"Sig0proxyLogLinesDropped", "the log's reader freezes", logReaderFreezes, nil},
	{"Sig0proxyLogBlocksUpdates", "the log's reader freezes", logReaderGets(syscall.SIGSTOP), failing},
	{"Sig0proxyLogBlocksUpdates", "the log's reader ends", logReaderGets(syscall.SIGKILL), slices.Concat(failing, []string{"Sig0proxyLogLinesDropped"})},
	{"Sig0proxyRouteDown", "the only upstream ends", upstreamEnds(1), failing},
	{"Sig0proxyUpstreamDown", "one of two upstreams ends", upstreamEnds(2), nil},
	{"Sig0proxyRequestsFailing", "the upstream hangs up on updates", updatesAreCut, []string{"Sig0proxyUpdateOutcomeUnknown"}},
	{"Sig0proxyUpstreamRefusing", "the upstream refuses updates", updatesAreRefused, nil},
	{"Sig0proxyQueriesSlow", "the upstream is slow", upstreamSlows, nil},
	{"Sig0proxySheddingLoad", "too many requests", tooManyRequests, nil},
	{"Sig0proxySheddingLoad", "too many connections", tooManyConnections, nil},
	{"Sig0proxySignerDown", "the agent ends", agentFails(func(_ *drill, h *testpeer.Holder) { h.Kill() }), failing},
	{"Sig0proxySignerDown", "the agent is locked", agentFails(func(d *drill, h *testpeer.Holder) { h.SSHAdd(d, "-x") }), failing},
	{"Sig0proxySignerSlow", "the agent cannot keep up", agentFallsBehind, slices.Concat(failing, shedding)},

	{"Sig0proxyReplayStoreDown", "Redis ends", redisFails("SHUTDOWN", "NOSAVE"), failing},
	{"Sig0proxyReplayStoreDown", "Redis becomes a replica", redisFails("REPLICAOF", localhost, "1"), slices.Concat(failing, []string{"Sig0proxyReplayStoreForgets"})},
	{"Sig0proxyReplayStoreDown", "the disk fills", diskFills, slices.Concat(unknown, []string{"Sig0proxyReplayStoreFull"})},
	{"Sig0proxyReplayStoreForgets", "Redis begins to evict", redisFails("CONFIG", "SET", "maxmemory", "1gb", "maxmemory-policy", "allkeys-lru"), nil},
	{"Sig0proxyReplayStoreForgets", "Redis ceases to persist", redisFails("CONFIG", "SET", "appendonly", "no"), nil},
	{"Sig0proxyReplayStoreForgets", "updates are granted on the memory store", updatesAreGranted, nil},
	{"Sig0proxyReplayStoreFilling", "marks near REPLAY_CAPACITY", marksReach(85), nil},
	{"Sig0proxyReplayStoreFull", "marks reach REPLAY_CAPACITY", marksReach(101), []string{"Sig0proxyReplayStoreFilling", "Sig0proxyReplayStoreDown"}},
	{"Sig0proxyReplayStoreFull", "Redis reaches maxmemory", redisFails("CONFIG", "SET", "maxmemory", "1"), slices.Concat(failing, []string{"Sig0proxyReplayStoreDown"})},
	{"Sig0proxyUpdateOutcomeUnknown", "the reply to one update is lost", oneUpdateIsCut, nil},
	{"Sig0proxyReloadFailed", "the policy has a slip", func(d *drill) func() { d.start(); return func() { d.rewrite("POLICY_FILE", "grnat") } }, nil},

	{"Sig0proxyRepliesUnverifiable", "updates have the wrong secret", upstreamKeyBecomes("gateway."+zone, (*drill).update), unknown},
	{"Sig0proxyRepliesUnverifiable", "updates have an unknown key", upstreamKeyBecomes("other."+zone, (*drill).update), unknown},
	{"Sig0proxyRepliesUnverifiable", "queries have the wrong secret", upstreamKeyBecomes("gateway."+zone, (*drill).query), slow},
	{"Sig0proxyRepliesUnverifiable", "one update meets a wrong clock", upstreamClockIsOff, []string{"Sig0proxyUpdateOutcomeUnknown"}},
	{"Sig0proxyRepliesUnverifiable", "replies to updates are altered", repliesGet(testpeer.Alter), unknown},
	{"Sig0proxyRepliesUnverifiable", "replies to updates are stripped", repliesGet(testpeer.Strip), unknown},
	{"Sig0proxySignaturesRejected", "a client has the wrong secret", clientSends(wire.TSIG, withAnotherKey), nil},
	{"Sig0proxySignaturesRejected", "a client has the wrong key pair", clientSends(wire.SIG0, withAnotherKey), nil},
	{"Sig0proxySignaturesRejected", "a client has the wrong clock", clientSends(wire.SIG0, anHourAgo), nil},
	{"Sig0proxySignaturesRejected", "someone sends forgeries", clientSends(wire.SIGZERO, testpeer.Credential.Forge), nil},
	{"Sig0proxyKeyLookupsFailing", "lookups have the wrong secret", lookupsFail, slow},
	{"Sig0proxyIssuerUnreachable", "the issuer answers with errors", issuerFails(issuerIsAway), nil},
	{"Sig0proxyIssuerUnreachable", "its certificate is not trusted", issuerFails(issuerIsNotTrusted), nil},

	{"Sig0proxyNamesFilling", "leases near MAX_NAMES", namesFill, nil},
	{"Sig0proxyTrustAnchorUnmatched", "the key is rolled", zoneBecomes(signedAfresh), failing},
	{"Sig0proxyTrustAnchorUnmatched", "the upstream strips DNSSEC", zoneBecomes(unsigned), failing},
	{"Sig0proxyTrustAnchorUnmatched", "the clocks differ", zoneBecomes(signedLongAgo), failing},
	{"Sig0proxyProofsExpiring", "the zone is not signed again", zoneIsNotSignedAgain, nil},
	{"Sig0proxyProofsExpiring", "an owner stops signing", ownerStopsSigning, nil},
}

func TestEachAlertFiresFromItsRealFault(t *testing.T) {
	for _, rule := range only(t, readAlerts(t).Groups).Rules {
		if !slices.ContainsFunc(faults, func(f fault) bool { return f.alert == rule.Alert }) {
			t.Errorf("no fault makes %s fire", rule.Alert)
		}
	}
	// They wait far more than they compute, so a dozen run at once, whatever -parallel says.
	var all sync.WaitGroup
	running := make(chan struct{}, 12)
	for _, f := range faults {
		running <- struct{}{}
		all.Go(func() {
			defer func() { <-running }()
			t.Run(f.alert+"/"+f.name, func(t *testing.T) {
				d := newDrill(t)
				cause := f.setUp(d)
				d.record()
				if m := d.scrape(); m.Sum("sig0proxy_requests_total") < rounds || m.Sum("sig0proxy_rejections_total") > 0 {
					t.Fatal("the gateway did not serve its clients before the fault")
				}
				cause()
				d.record()
				d.judge(f.alert, f.also)
			})
		})
	}
	all.Wait()
}

func upstreamEnds(upstreams int) func(*drill) func() {
	return func(d *drill) func() {
		server := d.startBIND(testpeer.Zone{Name: zone})
		list := "tcp://" + server.Addr.String()
		if upstreams == 2 {
			list += "," + d.upstream.Addr.String()
		}
		d.start(testpeer.Settings{"UPSTREAM": list, "HEALTH_INTERVAL": "1s"})
		return func() {
			server.Kill()
			d.awaitValue("sig0proxy_upstream_up", float64(upstreams-1))
		}
	}
}

func updatesAreCut(d *drill) func() {
	d.start()
	d.traffic = d.update
	return func() { d.upstream.Follow(testpeer.Cut) }
}

func updatesAreRefused(d *drill) func() {
	d.start()
	d.traffic = d.update
	return func() { d.upstream.Follow(func(p *testpeer.Packet) { refusal(d, p) }) }
}

func oneUpdateIsCut(d *drill) func() {
	d.start()
	d.traffic = d.update
	return func() {
		d.upstream.Follow(testpeer.Cut)
		d.update()
		d.upstream.Follow(d.gateway.Answers)
	}
}

func upstreamSlows(d *drill) func() {
	d.start(testpeer.Settings{"UPSTREAM": "tcp://" + d.upstream.Addr.String(), "UPSTREAM_TIMEOUT": "30s"})
	return func() { d.upstream.Follow(testpeer.Delay(1100*time.Millisecond, d.gateway.Answers)) }
}

func tooManyRequests(d *drill) func() {
	server := d.startBIND(testpeer.Zone{Name: zone})
	d.start(testpeer.Settings{"UPSTREAM": server.Addr.String(), "MAX_IN_FLIGHT": "4"})
	return func() { d.traffic = func() { d.crowd(10, server.Process) } }
}

func tooManyConnections(d *drill) func() {
	d.start(testpeer.Settings{"MAX_CONNECTIONS": "32"})
	return func() {
		d.traffic = func() {
			for range 20 {
				testpeer.Dial(d, "tcp", d.dns)
			}
			d.query()
		}
	}
}

// startWithAgent starts a gateway that needs its agent for every reply.
func (d *drill) startWithAgent(more testpeer.Settings) *testpeer.Holder {
	agent := testpeer.Agent(d)
	agent.Add(d, d.gateway.Key.Signer(), "")
	record := testpeer.WriteFile(d, d.TempDir(), "host.key", d.gateway.Key.Public().String())
	d.start(agent.Settings(), more, testpeer.Settings{"HOST_KEY": "agent:" + record, "HOST_KEY_TIMEOUT": "30s", "SIGN_REPLIES": "sig0"})
	return agent
}

func agentFails(fail func(*drill, *testpeer.Holder)) func(*drill) func() {
	return func(d *drill) func() {
		agent := d.startWithAgent(nil)
		return func() { fail(d, agent) }
	}
}

func agentFallsBehind(d *drill) func() {
	agent := d.startWithAgent(testpeer.Settings{"MAX_IN_FLIGHT": "32"})
	return func() { d.traffic = func() { d.crowd(10, agent.Process) } }
}

// redisFails gives a Redis that persists one command.
func redisFails(command ...string) func(*drill) func() {
	return func(d *drill) func() {
		redis := testpeer.Redis(d, "--appendonly", "yes", "--appendfsync", "always")
		d.start(testpeer.Settings{"REPLAY_STORE": "redis://" + redis.Addr.String()})
		d.traffic = d.update
		return func() {
			testpeer.MustRun(d, "", "redis-cli", append([]string{"-e", "-p", redis.Port()}, command...)...)
		}
	}
}

func diskFills(d *drill) func() {
	const size = 1 << 20
	dir := d.TempDir()
	testpeer.NoError(d, syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=1m"))
	d.Cleanup(func() { _ = syscall.Unmount(dir, syscall.MNT_DETACH) })
	d.start(testpeer.Settings{"STATE_DIR": dir})
	d.traffic = d.update
	return func() {
		if os.WriteFile(dir+"/other", make([]byte, size), 0o600) == nil {
			d.Fatal("the disk is not full")
		}
		d.awaitFailedUpdate()
	}
}

func updatesAreGranted(d *drill) func() {
	d.settings["POLICY_FILE"] = testpeer.WriteFile(d, d.TempDir(), "policy.conf", "")
	d.start()
	return func() { d.rewrite("POLICY_FILE", drillPolicy) }
}

func marksReach(updates int) func(*drill) func() {
	return func(d *drill) func() {
		d.start(testpeer.Settings{"REPLAY_CAPACITY": "100"})
		return func() {
			for range updates {
				d.update()
			}
		}
	}
}

// upstreamKeyBecomes gives the gateway a key with a new secret, which BIND does not get.
func upstreamKeyBecomes(name string, traffic func(*drill)) func(*drill) func() {
	return func(d *drill) func() {
		d.start(testpeer.Settings{"UPSTREAM": "tcp://" + d.startBIND(testpeer.Zone{Name: zone}).Addr.String()})
		d.traffic = func() { traffic(d) }
		return func() { d.rewrite("UPSTREAM_TSIG_KEY", testpeer.NewTSIGKey(name, "hmac-sha256").Statement()) }
	}
}

// upstreamClockIsOff is at a quiet site, where updates are rare.
func upstreamClockIsOff(d *drill) func() {
	d.start()
	d.traffic = d.update
	return func() {
		d.upstream.Follow(d.gateway.Skewed(10 * time.Minute).Answers)
		d.update()
		d.traffic = func() {}
	}
}

func repliesGet(change testpeer.Script) func(*drill) func() {
	return func(d *drill) func() {
		relay := testpeer.NewRelay(d, d.upstream.Addr)
		d.start(testpeer.Settings{"UPSTREAM": relay.Addr.String()})
		d.traffic = d.update
		return func() { relay.OnReply(change) }
	}
}

func withAnotherKey(c testpeer.Credential, update []byte) []byte {
	return testpeer.NewCredential(c.Name, c.Scheme).Sign(update)
}

func anHourAgo(c testpeer.Credential, update []byte) []byte { return c.Skewed(-time.Hour).Sign(update) }

func clientSends(scheme wire.Scheme, signBadly func(testpeer.Credential, []byte) []byte) func(*drill) func() {
	return func(d *drill) func() {
		d.client = d.client.In(scheme)
		// Twenty minutes of forgeries come within a second here, and must not use up the budget.
		d.start(testpeer.Trusting(d, d.client), testpeer.Settings{"CRYPTO_RATE": "100000", "CRYPTO_RATE_PER_SOURCE": "100000"})
		d.traffic = d.update
		return func() {
			d.traffic = func() {
				for range 10 {
					d.send(signBadly(d.client, d.newUpdate()))
				}
			}
		}
	}
}

func lookupsFail(d *drill) func() {
	d.start(testpeer.Settings{"UPSTREAM": "tcp://" + d.startBIND(testpeer.Zone{Name: zone}).Addr.String(), "KEY_ZONES": zone})
	d.traffic = func() { d.send(testpeer.NewCredential(d.newName(), wire.SIG0).Sign(testpeer.Query(zone, dns.TypeSOA))) }
	return func() { d.rewrite("UPSTREAM_TSIG_KEY", testpeer.NewTSIGKey(d.gateway.Name, "hmac-sha256").Statement()) }
}

// startWithLeases returns the script that leads to its primary.
func (d *drill) startWithLeases(more testpeer.Settings) testpeer.Script {
	primary := forwardTo(d.startBIND(testpeer.Zone{Name: zone}))
	d.upstream.Follow(primary)
	d.start(more, testpeer.Settings{"LEASES": "true", "LEASE_MIN": "1s", "STATE_DIR": d.TempDir()})
	return primary
}

func refusal(d *drill, p *testpeer.Packet) {
	p.Send(d.gateway.SignReply(testpeer.Reply(p.Bytes, dns.RcodeRefused), p.Bytes))
}

func hangUp(_ *drill, p *testpeer.Packet) { p.HangUp() }

// expiryMeets has the upstream take one lease, and no update after that. The rule's minute of
// lag has to pass in real time, which makes this the longest drill.
func expiryMeets(answer func(*drill, *testpeer.Packet)) func(*drill) func() {
	return func(d *drill) func() {
		primary := d.startWithLeases(nil)
		return func() {
			var taken atomic.Bool
			d.upstream.Follow(func(p *testpeer.Packet) {
				if testpeer.Scan(p.Bytes).IsUpdate() && taken.Swap(true) {
					answer(d, p)
				} else {
					primary(p)
				}
			})
			d.lease(1)
			time.Sleep(time.Minute)
			d.await("a minute of lag", func(m testpeer.Metrics) bool { return m["sig0proxy_lease_expiry_lag_seconds"] > 60 })
		}
	}
}

func namesFill(d *drill) func() {
	d.startWithLeases(testpeer.Settings{"MAX_NAMES": "20"})
	for range 15 {
		d.lease(3600)
	}
	return func() {
		d.lease(3600)
		d.lease(3600)
		d.awaitValue("sig0proxy_names_held", 17)
	}
}

func signedAfresh(d *drill) testpeer.Zone {
	signed, _ := testpeer.Zone{Name: zone}.Signed(d, "ED25519")
	return signed
}

// signedLongAgo has a matching anchor, so that only the time is wrong.
func signedLongAgo(d *drill) testpeer.Zone {
	signed, anchor := testpeer.Zone{Name: zone}.Signed(d, "ED25519", "-P", "-s", "now-864000", "-e", "now-432000")
	testpeer.NoError(d, os.Rename(anchor, d.settings["TRUST_ANCHORS"]))
	return signed
}

func unsigned(*drill) testpeer.Zone { return testpeer.Zone{Name: zone} }

func zoneBecomes(next func(*drill) testpeer.Zone) func(*drill) func() {
	return func(d *drill) func() {
		signed, anchor := testpeer.Zone{Name: zone}.Signed(d, "ED25519")
		d.upstream.Follow(forwardTo(d.startBIND(signed)))
		d.settings["TRUST_ANCHORS"] = anchor
		d.start(testpeer.Settings{"DNSSEC": "validate"})
		return func() {
			d.upstream.Follow(forwardTo(d.startBIND(next(d))))
			d.reload() // Or it looks at its anchors only once an hour.
			d.awaitValue("sig0proxy_trust_anchors_unmatched", 1)
		}
	}
}
