//go:build linux

package bridge_test

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"strconv"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/bridge"
	"github.com/pipepost/pipepost/internal/inspect"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

func TestImportToADurableMailboxKeepsOrderAroundItsRejects(t *testing.T) {
	for _, existing := range []bool{false, true} {
		t.Run(fmt.Sprint("a persistent mailbox for rejects exists: ", existing), func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t)
			m := n.machine()
			if existing {
				create[reject](m, "jobs.rejected", mailbox.Unbounded, mailbox.Persistent(), mailbox.MaxSize(1<<30))
			}
			m.start(bridge.Import, "jobs")
			m.logged("waiting for the mailbox", 1)
			jobs := create[int](m, "jobs", 5, mailbox.Durable(), mailbox.MaxSize(100))
			m.logged("importing", 1)
			bad := [][]byte{{0xc1}, pack(make([]byte, 200))}
			for i := range 40 {
				if n.publish(pack(i)); i%20 == 10 {
					n.publish(bad[i/20])
				}
			}
			for i := range 40 {
				require.Equal(t, i, receive(t, jobs))
			}
			rejects := open[reject](m, "jobs.rejected")
			for _, want := range bad {
				require.Equal(t, want, receive(t, rejects).Data)
			}
			require.Equal(t, !existing, proctest.Must(inspect.IsDurable(m.Dir, "jobs.rejected")))
		})
	}
}

var syncingServerRole = proctest.NewRole("syncing server", func(args []string) {
	s, _ := startServer(args[0], func(o *server.Options) { o.Port, o.SyncAlways = proctest.Must(strconv.Atoi(args[1])), true })
	proctest.Say(s.Addr().(*net.TCPAddr).Port)
	proctest.Hear()
})

var routeRole = proctest.NewRole("route", func(args []string) {
	nc := proctest.Must(nats.Connect("127.0.0.1:"+args[1], nats.MaxReconnects(-1), nats.ReconnectWait(20*time.Millisecond), nats.Timeout(proctest.Patience)))
	run := map[string]bridgeFunc{"export": bridge.Export, "import": bridge.Import}[args[2]]
	go func() {
		proctest.Check(run(context.Background(), nc, "jobs", "jobs", bridge.Config{Dir: args[0], Timeout: time.Second, Logger: slog.New(slog.DiscardHandler)}))
	}()
	proctest.Hear()
})

func TestPowerCutOfAnyOnePartyLosesNothing(t *testing.T) {
	if !proctest.WithOwnMounts(t) {
		return
	}
	const perCut = 300
	source, store, target := proctest.NewDisk(t, "ext4"), proctest.NewDisk(t, "ext4"), proctest.NewDisk(t, "ext4")
	// The test keeps no handle across a cut.
	use := func(d *proctest.Disk, use func(*mailbox.Mailbox[int])) {
		m := proctest.Must(mailbox.Create[int]("jobs", mailbox.Unbounded, mailbox.Dir(d.Dir), mailbox.Durable()))
		defer m.Close()
		use(m)
	}
	use(source, func(*mailbox.Mailbox[int]) {})
	use(target, func(*mailbox.Mailbox[int]) {})
	port := strconv.Itoa(server.RANDOM_PORT)
	start := func(d *proctest.Disk) *proctest.Child {
		if d != store {
			return routeRole.Start(t, nil, d.Dir, port, map[*proctest.Disk]string{source: "export", target: "import"}[d])
		}
		c := syncingServerRole.Start(t, nil, d.Dir, port)
		port = c.Line()
		return c
	}
	parties := []*proctest.Disk{store, source, target}
	running := []*proctest.Child{start(store), start(source), start(target)}

	sent, arrived := 0, map[int]bool{}
	for i, d := range parties {
		use(source, func(m *mailbox.Mailbox[int]) {
			batch := make([]int, perCut)
			for j := range batch {
				batch[j], sent = sent, sent+1
			}
			proctest.Must(m.SendBatch(t.Context(), batch))
		})
		use(target, func(m *mailbox.Mailbox[int]) {
			for len(arrived) < sent-perCut+perCut/10 { // so that messages are on their way
				arrived[receive(t, m)] = true
			}
		})
		running[i].Kill()
		d.Cut()
		running[i] = start(d)
	}
	use(target, func(m *mailbox.Mailbox[int]) {
		for len(arrived) < sent {
			arrived[receive(t, m)] = true
		}
	})
}
