package bridge_test

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"net/url"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/bridge"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

// slowLink returns an address on loopback that leads to another, at so many bytes
// a second each way.
func slowLink(t *testing.T, to string, rate int) string {
	listener := proctest.Must(net.Listen("tcp", "127.0.0.1:0"))
	var relays sync.WaitGroup
	relay := func(from, to net.Conn) {
		defer to.Close()
		for buf := make([]byte, rate/50); t.Context().Err() == nil; {
			n, err := from.Read(buf)
			time.Sleep(time.Second * time.Duration(n) / time.Duration(rate))
			if _, writeErr := to.Write(buf[:n]); err != nil || writeErr != nil {
				return
			}
		}
	}
	relays.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far := proctest.Must(net.Dial("tcp", to))
			context.AfterFunc(t.Context(), func() { near.Close() })
			relays.Go(func() { relay(near, far) })
			relays.Go(func() { relay(far, near) })
		}
	})
	t.Cleanup(func() {
		listener.Close()
		relays.Wait()
	})
	return listener.Addr().String()
}

// slowMachine reaches the server over a slow link.
func (n *network) slowMachine(t *testing.T, rate int) *machine {
	m := n.machine()
	m.nc = proctest.Must(nats.Connect(slowLink(t, n.server.Addr().String(), rate), nats.Timeout(proctest.Patience)))
	t.Cleanup(m.nc.Close)
	return m
}

// exportFilled exports count messages, each of which repeats its number size times.
func (m *machine) exportFilled(count, size int) {
	out := create[[]byte](m, "jobs", count, mailbox.Persistent())
	for i := range count {
		require.NoError(m.t, out.Send(m.t.Context(), bytes.Repeat([]byte{byte(i)}, size)))
	}
	require.NoError(m.t, out.Seal())
	require.NoError(m.t, m.start(bridge.Export, "jobs").wait())
}

// Each message here takes longer to cross than the timeout and a second more.
const slowSize, slowRate, slowTimeout = 450_000, 200_000, time.Second

func TestExportWaitsForAMessageThatIsOnASlowLink(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	a := n.slowMachine(t, slowRate)
	a.Timeout = slowTimeout
	a.exportFilled(2, slowSize)
	assert.EqualValues(t, 2, n.stream().State.Msgs)
}

func TestImportWaitsForAMessageThatIsOnASlowLink(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	n.machine().exportFilled(2, slowSize)
	n.publish(pack([]byte("end")))
	b := n.slowMachine(t, slowRate)
	b.Timeout = slowTimeout
	in := create[[]byte](b, "jobs", mailbox.Unbounded)
	b.start(bridge.Import, "jobs")
	for i := range 2 {
		require.Equal(t, slowSize, bytes.Count(receive(t, in), []byte{byte(i)}))
	}
	assert.Equal(t, "end", string(receive(t, in)))
}

// A ping that waited behind the whole backlog would take the link for broken.
func TestABacklogDoesNotFloodASlowLink(t *testing.T) {
	t.Parallel()
	const count, size, rate = 40, 100_000, 200_000
	n := newNetwork(t)
	n.machine().exportFilled(count, size)
	a, b := n.slowMachine(t, rate), n.slowMachine(t, rate)
	out, in := create[[]byte](a, "other", count, mailbox.Persistent()), create[[]byte](b, "jobs", mailbox.Unbounded)
	for range count {
		require.NoError(t, out.Send(n.ctx, make([]byte, size)))
	}
	a.start(bridge.Export, "other")
	b.start(bridge.Import, "jobs")
	for range 3 {
		receive(t, in)
	}
	const tenSeconds = 10 * rate / size
	assert.Less(t, n.consumer().NumAckPending, tenSeconds)
	a.logged("exporting", 1)
	stored := proctest.Must(n.js.Stream(n.ctx, "pipepost_other"))
	arrived := func() int { return int(proctest.Must(stored.Info(n.ctx)).State.Msgs) }
	eventually(t, func() bool { return arrived() >= 3 })
	assert.Less(t, count-length(out)-arrived(), tenSeconds)
}

func TestMessagesCrossASlowLinkBeyondTheServer(t *testing.T) {
	t.Parallel()
	for _, slowEnd := range []string{"export", "import"} {
		t.Run(slowEnd, func(t *testing.T) {
			t.Parallel()
			hub := newNetwork(t, func(o *server.Options) {
				o.LeafNode = server.LeafNodeOpts{Host: "127.0.0.1", Port: server.RANDOM_PORT}
				o.JsAccDefaultDomain = map[string]string{server.DEFAULT_GLOBAL_ACCOUNT: ""}
			})
			port := proctest.Must(hub.server.Varz(nil)).LeafNode.Port
			link := slowLink(t, fmt.Sprint("127.0.0.1:", port), slowRate)
			leaf := newNetwork(t, func(o *server.Options) {
				o.JetStream, o.JsAccDefaultDomain = false, map[string]string{server.DEFAULT_GLOBAL_ACCOUNT: ""}
				o.LeafNode.Remotes = []*server.RemoteLeafOpts{{
					URLs:        []*url.URL{{Scheme: "nats", Host: link}},
					Compression: server.CompressionOpts{Mode: server.CompressionOff},
				}}
			})
			a, b := leaf.machine(), hub.machine()
			if slowEnd == "import" {
				a, b = b, a
			}
			a.Timeout, b.Timeout = 300*time.Millisecond, 300*time.Millisecond
			const size = slowRate // a second's worth
			a.exportFilled(1, size)
			in := create[[]byte](b, "jobs", 1)
			b.start(bridge.Import, "jobs")
			assert.Len(t, receive(t, in), size)
		})
	}
}
