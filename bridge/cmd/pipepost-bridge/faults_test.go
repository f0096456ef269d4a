package main

import (
	"context"
	"fmt"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

const (
	messages = 10_000
	window   = 1024 // what an export publishes ahead of its confirmations
)

// A pair is two machines, with a mailbox exported from one and imported to the other.
type pair struct {
	t                  *testing.T
	ctx                context.Context
	a, b               string
	flags              []string
	out, in            *mailbox.Mailbox[int]
	exporter, importer *process
}

func newPair(t *testing.T, capacity int, flags ...string) *pair {
	// An election alone can take 9 seconds, and may need repeating.
	ctx, cancel := context.WithTimeout(t.Context(), 3*proctest.Patience)
	t.Cleanup(cancel)
	p := &pair{t: t, ctx: ctx, a: t.TempDir(), b: t.TempDir(), flags: flags}
	p.out = proctest.Must(mailbox.Create[int]("out", capacity, mailbox.Dir(p.a), mailbox.Persistent()))
	p.in = proctest.Must(mailbox.Create[int]("in", 200, mailbox.Dir(p.b)))
	t.Cleanup(func() {
		p.out.Close()
		p.in.Close()
	})
	p.startExport()
	p.startImport()
	p.exporter.logged("exporting")
	p.importer.logged("importing")
	return p
}

func (p *pair) startExport() {
	p.exporter = start(p.t, append([]string{"export", "out", "jobs", "--dir", p.a}, p.flags...)...)
}

func (p *pair) startImport() {
	p.importer = start(p.t, append([]string{"import", "jobs", "in", "--dir", p.b}, p.flags...)...)
}

// stream sends the numbered messages, with the faults at even intervals among
// them. It requires that every one arrives, and returns all that did, in order.
func (p *pair) stream(faults ...func()) (arrivals []int) {
	var distinct atomic.Int64
	var receiving sync.WaitGroup
	receiving.Go(func() {
		for seen := map[int]bool{}; len(seen) < messages; distinct.Store(int64(len(seen))) {
			v, err := p.in.Receive(p.ctx)
			if err != nil {
				return
			}
			seen[v], arrivals = true, append(arrivals, v)
		}
	})
	interval, arrived := messages/(len(faults)+1), int64(0)
	for i := range messages {
		require.NoError(p.t, p.out.Send(p.ctx, i))
		if k := i / interval; k < len(faults) && i%interval == interval-window {
			// Both bridges are at work again before the burst that the fault falls in.
			eventually(p.t, func() bool { return distinct.Load() > arrived })
		} else if k < len(faults) && i%interval == interval-1 {
			faults[k]()
			arrived = distinct.Load()
		}
	}
	receiving.Wait()
	require.EqualValues(p.t, messages, distinct.Load(), "different messages that arrived")
	for _, v := range arrivals {
		require.True(p.t, 0 <= v && v < messages, "%d was never sent", v)
	}
	p.t.Logf("%d repeats", len(arrivals)-messages)
	return arrivals
}

func TestNothingIsLostWhenEachBridgeIsKilled(t *testing.T) {
	t.Parallel()
	p := newPair(t, 64, "--server", startNode(t).address, "--timeout", "1s")
	killExport := func() {
		p.exporter.Kill()
		p.startExport()
	}
	killImport := func() {
		p.importer.Kill()
		p.startImport()
	}
	p.stream(killExport, killImport, killExport, killImport)
}

func TestNothingIsLostWhenTheServerRestarts(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	p := newPair(t, 64, "--server", n.address, "--timeout", "1s")
	p.stream(func() {
		n.terminate().Wait()
		n.start(t)
	}, func() {
		n.Kill()
		n.start(t)
	})
	p.exporter.logged("disconnected.*msg=connected")
	p.importer.logged("disconnected.*msg=connected")
}

func TestNothingIsLostWhenAClustersLeaderIsStopped(t *testing.T) {
	t.Parallel()
	var routes []*url.URL
	for i := range 3 {
		routes = append(routes, &url.URL{Scheme: "nats", Host: fmt.Sprintf("%s:%d", host, 16222+i)})
	}
	var nodes []*server.Server
	var urls []string
	for i := range routes {
		s := runServer(t, &server.Options{
			ServerName: fmt.Sprint("node", i), JetStream: true, StoreDir: t.TempDir(), Routes: routes,
			Cluster: server.ClusterOpts{Name: "test", Host: host, Port: 16222 + i},
		})
		nodes, urls = append(nodes, s), append(urls, s.ClientURL())
	}
	p := newPair(t, 64, "--server", strings.Join(urls, ","), "--timeout", "1s", "--replicas", "3")
	p.stream(func() {
		eventually(t, func() bool {
			for _, s := range nodes {
				if s.JetStreamIsStreamLeader(server.DEFAULT_GLOBAL_ACCOUNT, "pipepost_jobs") {
					s.Shutdown()
					return true
				}
			}
			return false
		})
	})
}

// runServer runs a server that the server command cannot set up.
func runServer(t *testing.T, opts *server.Options) *server.Server {
	opts.Host, opts.Port, opts.NoSigs, opts.NoLog = host, server.RANDOM_PORT, true, true
	opts.AuthTimeout, opts.TLSTimeout = proctest.Patience.Seconds(), proctest.Patience.Seconds()
	s := proctest.Must(server.NewServer(opts))
	s.Start()
	t.Cleanup(func() {
		s.Shutdown()
		s.WaitForShutdown()
	})
	require.True(t, s.ReadyForConnections(proctest.Patience))
	return s
}

func TestSIGTERMCausesNoRepeat(t *testing.T) {
	t.Parallel()
	p := newPair(t, 64, "--server", startNode(t).address, "--timeout", "20s")
	arrivals := p.stream(func() {
		p.exporter.terminate().Wait()
		p.startExport()
	}, func() {
		p.importer.terminate().Wait()
		p.startImport()
	})
	assert.Len(t, arrivals, messages)
}

// stalled returns a pair whose server is stopped, with a window of messages in flight.
func stalled(t *testing.T) (*node, *pair) {
	n := startNode(t)
	p := newPair(t, mailbox.Unbounded, "--server", n.address, "--timeout", "30s")
	n.Stop()
	proctest.Must(p.out.SendBatch(p.ctx, make([]int, 2*window)))
	// It takes one more than it can publish.
	eventually(t, func() bool { return proctest.Must(p.out.Stats()).Len == window-1 }, "publishing is pipelined")
	return n, p
}

func TestExportAcknowledgesNothingThatIsNotStored(t *testing.T) {
	t.Parallel()
	_, p := stalled(t)
	p.exporter.Kill()
	assert.Equal(t, 2*window, proctest.Must(p.out.Stats()).Len)
}

func TestExportFinishesWhatIsInFlightOnSIGTERM(t *testing.T) {
	t.Parallel()
	n, p := stalled(t)
	p.exporter.terminate()
	eventually(t, func() bool { return proctest.Must(p.out.Stats()).Len == window }, "it stops taking messages")
	n.Continue()
	p.exporter.Wait()
	assert.Equal(t, window, proctest.Must(p.out.Stats()).Len)
	stream := proctest.Must(proctest.Must(jetstream.New(connect(t, n.address))).Stream(p.ctx, "pipepost_jobs"))
	assert.EqualValues(t, window, stream.CachedInfo().State.LastSeq)
}

func TestABridgeWaitsForItsServerAndStopsWithoutOne(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	n.Kill()
	args := []string{"export", "out", "jobs", "--dir", t.TempDir(), "--server", n.address}
	waiter, quitter := start(t, args...), start(t, args...)
	waiter.logged("waiting for a server")
	quitter.logged("waiting for a server")
	quitter.terminate().Wait()
	n.start(t)
	waiter.logged("exporting")
	n.Kill()
	waiter.logged("disconnected")
	waiter.terminate().Wait()
}

// A remote is a service that the test answers by hand, with both bridges in between.
type remote struct {
	t                *testing.T
	node             *node
	a, b             string
	service          *mailbox.Mailbox[string]
	exposer, proxier *process
}

func newRemote(t *testing.T) *remote {
	r := &remote{t: t, node: startNode(t), a: t.TempDir(), b: t.TempDir()}
	r.service = proctest.Must(mailbox.Create[string]("svc", 8, mailbox.Dir(r.b)))
	t.Cleanup(func() { r.service.Close() })
	r.startExpose()
	r.startProxy()
	return r
}

func (r *remote) startExpose() {
	r.exposer = start(r.t, "expose", "svc", "rpc.svc", "--dir", r.b, "--server", r.node.address, "--timeout", "30s")
	r.exposer.logged("exposing")
}

func (r *remote) startProxy(flags ...string) {
	r.proxier = start(r.t, append([]string{"PIPEPOST_DIR=" + r.a, "NATS_URL=" + r.node.address, "proxy", "rpc.svc", "far"}, flags...)...)
	r.proxier.logged("proxying")
}

// call begins a call with no deadline, and returns a function that waits for its outcome.
func (r *remote) call(request string) func() (string, error) {
	far := proctest.Must(mailbox.TryOpen[string]("far", mailbox.Dir(r.a)))
	outcome := sync.OnceValues(func() (string, error) {
		defer far.Close()
		return mailbox.Call[string](r.t.Context(), far, request)
	})
	go func() { _, _ = outcome() }()
	return outcome
}

// taken is call, once the service has taken it. An earlier call that came again
// would be taken instead.
func (r *remote) taken(request string) (*mailbox.Delivery[string], func() (string, error)) {
	outcome := r.call(request)
	d, err := r.service.Accept(proctest.Context(r.t))
	require.NoError(r.t, err)
	require.Equal(r.t, request, d.Value)
	return d, outcome
}

func (r *remote) works() {
	d, outcome := r.taken("ping")
	require.NoError(r.t, d.Reply("pong"))
	assert.Equal(r.t, "pong", proctest.Must(outcome()))
}

func TestACallDoesNotRunAgainWhenTheProxyOrTheServerIsKilled(t *testing.T) {
	t.Parallel()
	r := newRemote(t)
	r.works()

	_, outcome := r.taken("the proxy dies")
	r.proxier.Kill()
	_, err := outcome()
	require.ErrorIs(t, err, mailbox.ErrPeerDied)
	r.startProxy()
	r.works()

	d, outcome := r.taken("the server dies")
	r.node.Kill()
	r.node.start(t)
	r.proxier.logged("disconnected.*msg=connected")
	r.exposer.logged("disconnected.*msg=connected")
	r.works()
	require.NoError(t, d.Reply("late"))
	assert.Equal(t, "late", proctest.Must(outcome()), "a reply after both have reconnected still arrives")
}

func TestACallFailsClearlyWhenExposeIsKilled(t *testing.T) {
	t.Parallel()
	r := newRemote(t)
	r.proxier.terminate().Wait()
	r.startProxy("--call-timeout", "5s")
	d, outcome := r.taken("expose dies")
	r.exposer.Kill()
	select {
	case <-d.Context().Done():
	case <-time.After(proctest.Patience):
		require.Fail(t, "the handler was not cancelled")
	}
	_, err := outcome()
	require.ErrorContains(t, err, "no reply from rpc.svc within 5s; the call may have run")
	_, err = r.call("nobody")()
	require.ErrorContains(t, err, "no service is running at rpc.svc")
	r.startExpose()
	r.works()
}

func TestCallsInFlightAreFinishedOnSIGTERM(t *testing.T) {
	t.Parallel()
	r := newRemote(t)
	d, outcome := r.taken("slow")
	r.exposer.terminate().logged("stopping")
	r.proxier.terminate().logged("stopping")
	require.NoError(t, d.Reply("done"))
	assert.Equal(t, "done", proctest.Must(outcome()))
	r.exposer.Wait()
	r.proxier.Wait()
}

func TestASecondSignalEndsABridgeAtOnce(t *testing.T) {
	t.Parallel()
	r := newRemote(t)
	_, outcome := r.taken("never answered")
	r.proxier.terminate().logged("stopping")
	r.proxier.terminate()
	_, err := outcome()
	require.ErrorIs(t, err, mailbox.ErrPeerDied)
}
