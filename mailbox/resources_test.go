package mailbox_test

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

func TestCloseLeavesNothingBehind(t *testing.T) {
	proctest.NoLeaks(t)
	for _, k := range kinds(allLanes, mailbox.Rendezvous, mailbox.Unbounded) {
		t.Run(k.String(), func(t *testing.T) {
			b := parallelSite(t).box(k)
			child := b.receiver()
			child.Tell("accept")
			b.beginCall(b.briefly(), "abandoned").fails(context.DeadlineExceeded)
			child.Kill()

			// Left open: a loan, a call whose context is watched, and a wait.
			caller := b.sender()
			caller.Tell("send lent+300000").Tell("call unanswered")
			b.accept("lent+300000", 1)
			gone := b.accept("unanswered", 1).Context().Done()
			receiving := b.beginReceive(b.ctx)
			b.untilWaiters(self, 2)
			require.NoError(t, b.Close())
			receiving.fails(fs.ErrClosed)
			b.begin(func() error { <-gone; return nil }).succeeds()
			caller.Expect(ok).Expect(failure(mailbox.ErrPeerDied))
		})
	}
	for _, l := range ownedLanes {
		t.Run(string(l)+",process", func(t *testing.T) {
			s := parallelSite(t)
			n := &node{s.register("me", 1, l.with()...), s, kind{l, 1, ""}}
			for _, name := range []string{"dies", "stays"} {
				peer := n.peer(name).do("process send me read")
				n.beginReceive(name).gives("read")
				n.beginSend(name, "unread").succeeds()
				if peer.do("process send me unread"); name == "dies" {
					peer.Kill()
				}
			}
			waiting := []*task{n.beginWatch("stays"), n.beginSend("nobody", "x"), n.beginReceive("nobody")}
			s.untilWaiting(self)
			require.NoError(t, n.Close())
			for _, k := range waiting {
				k.fails(fs.ErrClosed)
			}
		})
	}
}

// clientRole connects, calls and closes, and fails to open, many times over.
var clientRole = proctest.NewRole("client", func([]string) {
	ctx := context.Background()
	ended, cancel := context.WithCancel(ctx)
	cancel()
	leaks := proctest.WatchLeaks()
	answered, refused := 0, 0
	for i := range 1000 {
		m := proctest.Must(mailbox.Open[string](ctx, "box"))
		if proctest.Must(mailbox.Call[string](ctx, m, "x")) == "x" {
			answered++
		}
		proctest.Check(m.Close())
		if []func() error{
			func() error { return errorOf(mailbox.TryOpen[string]("missing")) },
			func() error { return errorOf(mailbox.Open[string](ended, "missing")) },
			func() error { return errorOf(mailbox.Open[string](ctx, "process")) },
			func() error { return errorOf(mailbox.Open[string](ctx, imageName)) },
			func() error { return errorOf(mailbox.Create[string]("box", 1)) },
		}[i%5]() != nil {
			refused++
		}
	}
	proctest.Say(answered, refused, leaks())
})

func TestScenarioALeakForEveryClientOrFailedOpen(t *testing.T) {
	eachLane(t, ownedLanes, func(t *testing.T, s *site, l lane) {
		loadFixture(t).flipped("data", 0, 1).restore(t, s.dir)
		s.register("process", 1)
		server := s.agent().do("watch-leaks").do("create box 1", l)
		server.Tell("serve 4")
		b := s.openBox("box")
		b.beginCall(s.ctx, "x").gives("x")
		before := descriptors(t, server.PID())

		s.start(clientRole, nil).Expect("1000 1000 []")
		assert.Less(t, descriptors(t, server.PID()), before+100, "it may remember a few peers, but not each")
		require.NoError(t, b.Seal())
		server.Expect(ok)
		server.do("close").do("leaks")
	})
}

func descriptors(t *testing.T, pid int) int {
	proctest.NeedProc(t)
	entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
	require.NoError(t, err)
	return len(entries)
}

func TestProcessKeepsNothingOfPastClients(t *testing.T) {
	eachLane(t, ownedLanes, func(t *testing.T, s *site, l lane) {
		const clients = 60
		server := s.agent().do("register server 1", l)
		var before int
		for i, name := range shortSeries("client", clients) {
			if i == 5 {
				before = descriptors(t, server.PID())
			}
			p := s.register(name, 1)
			calling := s.fetch(func() (string, error) { return mailbox.CallProcess[string](s.ctx, p, "server", "x") })
			server.Tell("process accept").Expect("x attempt 1")
			server.do("reply y").do("process send", name, "z")
			calling.gives("y")
			require.NoError(t, p.Close())
		}
		assert.Less(t, descriptors(t, server.PID()), before+clients/2)
	})
}

// space returns how much of the disk the mailbox takes.
func (b *box) space() (bytes int64) {
	for _, file := range imageFiles {
		var info syscall.Stat_t
		require.NoError(b.t, syscall.Stat(filepath.Join(b.dir, b.name, file), &info))
		bytes += info.Blocks * 512
	}
	return bytes
}

func (b *box) untilSmall() {
	b.t.Helper()
	proctest.SkipIfPortable(b.t, "a file never gives space back")
	b.until("the space comes back", func() bool { return b.space() < 1<<20 })
}

func TestSpaceComesBackAfterADrain(t *testing.T) {
	each(t, namedKinds(allLanes, mailbox.Unbounded), func(t *testing.T, b *box) {
		const n = 800 // about 4 MB
		sender := b.sender()
		for range 2 {
			sender.do("stream m", n)
			require.Greater(t, b.space(), int64(3<<20))
			b.expectOnly(series("m", n)...)
			b.untilSmall()
		}
	})
}

func TestSpaceComesBackAfterALoanAndAReply(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		const large = "m+3000000"
		b.send(large)
		d := b.accept(large, 1)
		require.Greater(t, b.space(), int64(3000000))
		require.NoError(t, d.Ack())
		b.untilSmall()

		caller := b.sender()
		caller.Tell("call x")
		require.NoError(t, b.accept("x", 1).Reply(message(large)))
		caller.Expect(large)
		b.untilSmall()
	})
}

func TestSteadyStreamReusesItsSpace(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		b.send("m+20000") // so that it never drains
		for range 500 {
			b.send("m+20000")
			b.expect("m+20000")
		}
		assert.Less(t, b.space(), int64(1<<20))
	})
}
