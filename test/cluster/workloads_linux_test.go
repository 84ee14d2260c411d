package cluster

import (
	"context"
	"crypto/tls"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const accountsPerNamespace = 25

// workloadManifest takes a service account's name, its name in DNS, and the gateway's address.
const workloadManifest = `---
apiVersion: v1
kind: ServiceAccount
metadata: {name: %[1]s}
automountServiceAccountToken: false
---
apiVersion: v1
kind: Pod
metadata: {name: %[1]s}
spec:
  serviceAccountName: %[1]s
  restartPolicy: Never
  containers:
    - name: publish
      image: ` + repository + `:0.1.0
      args: [publish, %[2]s, "@tls://%[3]s", --token-file=/dns/token, --trust=/dns/gateway.key, --lease=1m, --interval=5s, --timeout=30s]
      volumeMounts: [{name: dns, mountPath: /dns}]
  volumes:
    - name: dns
      projected:
        sources:
          - serviceAccountToken: {path: token, audience: ` + testpeer.Audience + `}
          - configMap: {name: gateway-key}
`

// A workload is a pod with a service account of its own, as the node sees it.
type workload struct {
	name, address      string
	tokenFile, logFile string
}

func (w workload) token(t *testing.T) string { return testpeer.ReadFile(t, w.tokenFile) }

// startWorkloads makes a namespace full of them, and waits until each has its name.
func (s *site) startWorkloads(namespace string, gateway netip.AddrPort) (all []workload) {
	s.t.Helper()
	nameOf := func(account string) string { return account + "." + namespace + ".prod." + zone + "." }
	var manifest strings.Builder
	for n := range accountsPerNamespace {
		account := fmt.Sprint("w", n)
		fmt.Fprintf(&manifest, workloadManifest, account, nameOf(account), gateway)
	}
	s.write("workloads.yaml", manifest.String())
	s.MustRun("kubectl create namespace " + namespace)
	s.t.Cleanup(func() { s.MustRun("kubectl delete --wait=false namespace " + namespace) })
	s.MustRun(strings.TrimSpace(recipes(s.t, workloadsGuide, "")[1]) + " -n " + namespace + "\nkubectl create -f workloads.yaml -n " + namespace +
		"\nkubectl wait --for condition=Ready --timeout 10m pods --all -n " + namespace)
	s.want("the Secrets", s.get("secrets -n "+namespace, "{.items}"), "[]")

	for line := range strings.Lines(s.get("pods -n "+namespace, `{range .items[*]}{.metadata.name} {.metadata.uid} {.status.podIP}{"\n"}{end}`)) {
		pod := strings.Fields(line)
		w := workload{
			name: nameOf(pod[0]), address: pod[2],
			tokenFile: filepath.Join("/var/lib/kubelet/pods", pod[1], "volumes/kubernetes.io~projected/dns/token"),
			logFile:   filepath.Join("/var/log/pods", namespace+"_"+pod[0]+"_"+pod[1], "publish/0.log"),
		}
		s.await(w.name, func() bool { return s.dataOf(w.name, dns.TypeA) == w.address })
		all = append(all, w)
	}
	return all
}

// dataOf is inZone without a process for each question.
func (s *site) dataOf(name string, rrtype uint16) string {
	var data []string
	for _, rr := range testpeer.Unpack(testpeer.Must(testpeer.Exchange("tcp", s.primary.Addr, testpeer.Query(name, rrtype)))).Answer {
		data = append(data, dns.Field(rr, 1))
	}
	return strings.Join(data, " ")
}

// A bearer sends updates under any token, over one connection.
type bearer struct {
	conn *dns.Conn
	key  testpeer.Credential
}

func (s *site) newBearer(gateway netip.AddrPort) bearer {
	s.t.Helper()
	conn, err := dns.DialWithTLS("tcp", gateway.String(), &tls.Config{InsecureSkipVerify: true}) // Nothing else is on this network.
	testpeer.NoError(s.t, err)
	s.t.Cleanup(func() { _ = conn.Close() })
	return bearer{conn, testpeer.NewCredential("any.test", wire.SIGZERO)}
}

// update is sent once. It returns the status and its reason, or else the error.
func (b bearer) update(token string, changes ...string) string {
	m := testpeer.Unpack(testpeer.Update(zone, changes...)).SetEdns0(dns.DefaultMsgSize, false)
	_ = b.conn.SetDeadline(time.Now().Add(time.Minute)) // A failure shows in the next call.
	if _, err := b.conn.Write(b.key.SignWithToken(testpeer.Must(m.Pack()), token)); err != nil {
		return err.Error()
	}
	reply, err := b.conn.ReadMsgHeader(nil)
	if err != nil {
		return err.Error()
	}
	return strings.TrimSpace(testpeer.Status(reply) + " " + testpeer.Why(reply))
}

// whileWorkloadsUpdate does work while each workload's token of the moment, in turn, sets a new
// text at its name. Each update has to succeed and show in the zone.
func (s *site) whileWorkloadsUpdate(all []workload, client bearer, work func()) {
	s.t.Helper()
	ctx, stop := context.WithCancel(s.t.Context())
	var stream sync.WaitGroup
	defer stream.Wait()
	defer stop()
	stream.Go(func() {
		sent := 0
		for ; ctx.Err() == nil; sent++ {
			w, text := all[sent%len(all)], fmt.Sprint(sent)
			status := client.update(w.token(s.t), fmt.Sprint("delete ", w.name, " TXT ", sent-len(all)), "add "+w.name+" 60 TXT "+text)
			if got := s.dataOf(w.name, dns.TypeTXT); status != "NOERROR" || got != text {
				s.t.Errorf("%s: update %d, of %s, got %s, and the zone has %q", time.Now().Format(time.TimeOnly), sent, w.name, status, got)
				return
			}
			time.Sleep(50 * time.Millisecond) // This sets the rate.
		}
		s.t.Logf("%d updates succeeded", sent)
		if sent < 2*len(all) {
			s.t.Error("those are too few to show anything")
		}
	})
	work()
}

// restart has node.sh start a component again.
func (s *site) restart(component string) {
	s.t.Helper()
	s.MustRun("cd /var/lib/cluster; pid=$(cat " + component + ".pid); rm " + component + ".pid; kill -KILL $pid")
}

// rotateSigningKey has the API server sign with a new key. Of the older ones it keeps only the last.
func (s *site) rotateSigningKey() {
	s.t.Helper()
	before := s.MustRun("kubectl get --raw /openid/v1/jwks")
	s.MustRun("cd /var/lib/cluster; { openssl genrsa 2048; openssl pkey -in accounts.key; } >next.key; mv next.key accounts.key")
	s.restart("kube-apiserver")
	s.await("the API server's new key", func() bool {
		after, err := s.Run("kubectl get --raw /readyz >/dev/null; kubectl get --raw /openid/v1/jwks")
		return err == nil && after != before
	})
}

// replaceTokens restarts the kubelet, which then has no token in its cache. It would otherwise
// keep each for eight minutes at least.
func (s *site) replaceTokens(files []string) {
	s.t.Helper()
	before := map[string]string{}
	for _, file := range files {
		before[file] = testpeer.ReadFile(s.t, file)
	}
	s.restart("kubelet")
	s.await("new tokens", func() bool {
		return !slices.ContainsFunc(files, func(file string) bool { return testpeer.ReadFile(s.t, file) == before[file] })
	})
}

// logsFromNow returns what each workload's program has printed since the call.
func (s *site) logsFromNow(all []workload) func(workload) string {
	start := map[workload]int{}
	for _, w := range all {
		start[w] = len(testpeer.ReadFile(s.t, w.logFile))
	}
	return func(w workload) string { return testpeer.ReadFile(s.t, w.logFile)[start[w]:] }
}

func (s *site) wantKeptApart(all []workload, client bearer) {
	s.t.Helper()
	for _, w := range all {
		token := w.token(s.t)
		for _, other := range all {
			if other == w {
				continue
			}
			if status := client.update(token, "add "+other.name+" 60 A 203.0.113.66"); !strings.HasPrefix(status, "REFUSED the policy does not grant") {
				s.t.Fatalf("%s at %s: %s", w.name, other.name, status)
			}
			time.Sleep(2 * time.Millisecond) // This keeps within CRYPTO_RATE_PER_SOURCE.
		}
	}
	for _, w := range all {
		s.want(w.name, s.dataOf(w.name, dns.TypeA), w.address)
	}
}

// This case restarts parts of the cluster, so no other runs beside it.
func TestFiftyWorkloadsKeepTheirNamesWhileKeysRotate(t *testing.T) {
	s := newLoneSite(t)
	s.installTokenGateway()
	// A new kubelet reports pods as not ready until it has probed them.
	s.MustRun(`kubectl patch service sig0proxy -p '{"spec": {"publishNotReadyAddresses": true}}'`)
	gateway := netip.AddrPortFrom(s.service("sig0proxy").Addr(), 853)
	all := slices.Concat(s.startWorkloads(s.namespace+"-a", gateway), s.startWorkloads(s.namespace+"-b", gateway))
	if len(all) != 50 {
		t.Fatalf("there are %d workloads", len(all))
	}
	s.wantKeptApart(all, s.newBearer(gateway))

	pods, oldToken, logs := s.pods(), all[0].token(t), s.logsFromNow(all)
	tokenFiles := []string{filepath.Join("/var/lib/kubelet/pods", s.get(gatewayPods, "{.items[0].metadata.uid}"), "volumes/kubernetes.io~projected/sig0proxy-cluster/token")}
	for _, w := range all {
		tokenFiles = append(tokenFiles, w.tokenFile)
	}
	s.whileWorkloadsUpdate(all, s.newBearer(gateway), func() {
		s.rotateSigningKey()
		s.replaceTokens(tokenFiles)

		// A token under a third key has the gateway fetch the keys, and so see that the first has gone.
		s.rotateSigningKey()
		newest := strings.TrimSpace(s.MustRun("kubectl create token default --audience " + testpeer.Audience))
		client := s.newBearer(gateway)
		s.want("a token under the newest key", client.update(newest, "add default."+s.namespace+".prod 60 TXT new"), "NOERROR")
		testpeer.Contains(t, client.update(oldToken, "add "+all[0].name+" 60 A 203.0.113.66"), "NOTAUTH", "key is not one of its issuer's")

		latest := s.logsFromNow(all)
		s.await("every pod to renew its lease", func() bool {
			return !slices.ContainsFunc(all, func(w workload) bool { return !strings.Contains(latest(w), "renewed") })
		})
	})
	for _, w := range all {
		if strings.Contains(logs(w), " stderr ") {
			t.Errorf("%s has had a failure:\n%s", w.name, logs(w))
		}
		s.want(w.name, s.dataOf(w.name, dns.TypeA), w.address)
	}
	s.want("the gateway's pods", s.pods(), pods)
}
