package bridge_test

import (
	"context"
	"flag"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"

	"github.com/pipepost/pipepost/bridge"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

func TestMain(m *testing.M) {
	proctest.Check(flag.Set("test.parallel", "8")) // the tests mostly wait
	proctest.Main(m)
}

// maxPayload is the test servers' limit on a message.
const maxPayload = 1 << 20

// startServer runs a NATS server on a free port of loopback.
func startServer(store string, adjust ...func(*server.Options)) (s *server.Server, stop func()) {
	opts := &server.Options{
		Host: "127.0.0.1", Port: server.RANDOM_PORT, NoSigs: true, NoLog: true,
		JetStream: true, StoreDir: store, MaxPayload: maxPayload,
	}
	for _, f := range adjust {
		f(opts)
	}
	s = proctest.Must(server.NewServer(opts))
	if s.Start(); !s.ReadyForConnections(proctest.Patience) {
		panic("the NATS server did not start")
	}
	return s, func() {
		s.Shutdown()
		s.WaitForShutdown()
	}
}

// A network is a server, and a plain client of it.
type network struct {
	t      testing.TB
	ctx    context.Context
	server *server.Server
	nc     *nats.Conn
	js     jetstream.JetStream
}

func newNetwork(t testing.TB, adjust ...func(*server.Options)) *network {
	s, stop := startServer(t.TempDir(), adjust...)
	t.Cleanup(stop)
	n := &network{t: t, ctx: proctest.Context(t), server: s}
	n.nc = n.connect()
	n.js = proctest.Must(jetstream.New(n.nc))
	return n
}

func (n *network) connect(opts ...nats.Option) *nats.Conn {
	nc, err := nats.Connect(n.server.ClientURL(), append(opts, nats.Timeout(proctest.Patience), nats.ReconnectWait(time.Hour))...)
	require.NoError(n.t, err)
	n.t.Cleanup(nc.Close)
	return nc
}

// publish stores payloads on the subject "jobs".
func (n *network) publish(payloads ...[]byte) {
	for _, p := range payloads {
		_, err := n.js.Publish(n.ctx, "jobs", p)
		require.NoError(n.t, err)
	}
}

func (n *network) stream() *jetstream.StreamInfo {
	return proctest.Must(n.js.Stream(n.ctx, proctest.Must(n.js.StreamNameBySubject(n.ctx, "jobs")))).CachedInfo()
}

func (n *network) consumer() *jetstream.ConsumerInfo {
	return proctest.Must(n.js.Consumer(n.ctx, n.stream().Config.Name, "pipepost_jobs")).CachedInfo()
}

// A machine is a Pipepost directory with a connection of its own.
type machine struct {
	t testing.TB
	bridge.Config
	nc  *nats.Conn
	log *journal
}

func (n *network) machine() *machine {
	log := new(journal)
	return &machine{n.t, bridge.Config{
		Dir: n.t.TempDir(), Capacity: mailbox.Unbounded,
		Timeout: proctest.Patience, // so that a slow run causes no repeat
		Logger:  slog.New(slog.NewTextHandler(log, nil)),
	}, n.connect(), log}
}

type bridgeFunc func(ctx context.Context, nc *nats.Conn, from, to string, c bridge.Config) error

// A running bridge is stopped when the test ends.
type running struct {
	cancel context.CancelFunc
	wait   func() error
}

func (m *machine) start(run bridgeFunc, name string) running {
	ctx, cancel := context.WithCancel(context.Background())
	result, config := make(chan error, 1), m.Config
	go func() { result <- run(ctx, m.nc, name, name, config) }()
	r := running{cancel, sync.OnceValue(func() error {
		select {
		case err := <-result:
			return err
		case <-time.After(proctest.Patience):
			panic("the bridge did not return; it logged:\n" + m.log.String())
		}
	})}
	m.t.Cleanup(func() { _ = r.stop() })
	return r
}

func (r running) stop() error {
	r.cancel()
	return r.wait()
}

// logged waits until the machine's log has the text so many times.
func (m *machine) logged(text string, times int) {
	m.t.Helper()
	eventually(m.t, func() bool { return strings.Count(m.log.String(), text) >= times }, "%q in:\n%s", text, m.log)
}

func eventually(t testing.TB, condition func() bool, what ...any) {
	t.Helper()
	require.Eventually(t, condition, proctest.Patience, 2*time.Millisecond, what...)
}

type journal struct {
	mu   sync.Mutex
	text strings.Builder
}

func (j *journal) Write(p []byte) (int, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.text.Write(p)
}

func (j *journal) String() string {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.text.String()
}

func create[T any](m *machine, name string, capacity int, opts ...mailbox.Option) *mailbox.Mailbox[T] {
	box, err := mailbox.Create[T](name, capacity, append(opts, mailbox.Dir(m.Dir))...)
	require.NoError(m.t, err)
	m.t.Cleanup(func() { box.Close() })
	return box
}

func open[T any](m *machine, name string) *mailbox.Mailbox[T] {
	box, err := mailbox.Open[T](proctest.Context(m.t), name, mailbox.Dir(m.Dir))
	require.NoError(m.t, err)
	m.t.Cleanup(func() { box.Close() })
	return box
}

func receive[T any](t testing.TB, box *mailbox.Mailbox[T]) T {
	t.Helper()
	v, err := box.Receive(proctest.Context(t))
	require.NoError(t, err)
	return v
}

func length[T any](box *mailbox.Mailbox[T]) int { return proctest.Must(box.Stats()).Len }

func pack(v any) []byte { return proctest.Must(msgpack.Marshal(v)) }

// packedSize returns a msgpack value of exactly size bytes, from 64 KiB up.
func packedSize(size int) []byte { return pack(make([]byte, size-5)) }

type reject struct {
	Subject, Reason string
	Data            []byte
}
