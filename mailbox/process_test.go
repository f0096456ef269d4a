package mailbox_test

import (
	"context"
	"errors"
	"io/fs"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/mailbox"
)

// A node is this process under the name "me".
type node struct {
	*mailbox.Process[string]
	*site
	kind
}

func eachNode(t *testing.T, capacities []int, test func(*testing.T, *node)) {
	t.Parallel()
	for _, k := range namedKinds(ownedLanes, capacities...) {
		t.Run(k.String(), func(t *testing.T) {
			s := parallelSite(t)
			test(t, &node{s.register("me", k.capacity, k.lane.with()...), s, k})
		})
	}
}

var buffered = []int{several}

func (n *node) peer(name string) agent { return n.agent().do("register", name, n.capacity, n.lane) }

func (n *node) beginSend(to, label string) *task {
	return n.begin(func() error { return n.Send(n.ctx, to, message(label)) })
}

func (n *node) beginReceive(from string) *task {
	return n.fetch(func() (string, error) { return n.ReceiveFrom(n.ctx, from) })
}

func (n *node) beginCall(to, label string) *task {
	return n.fetch(func() (string, error) { return mailbox.CallProcess[string](n.ctx, n.Process, to, message(label)) })
}

func (n *node) beginWatch(name string) *task {
	return n.begin(func() error { return n.Watch(n.ctx, name) })
}

func TestProcessesExchangeMessagesByName(t *testing.T) {
	eachNode(t, capacities, func(t *testing.T, n *node) {
		const count = 30
		peers := map[string]agent{"a": n.peer("a"), "b": n.peer("b")}
		for name, peer := range peers {
			peer.Tell("process send me", strings.Join(series(name, count), " "))
		}
		got := map[string][]string{}
		for range 2 * count {
			text, from, err := n.Receive(n.ctx)
			require.NoError(t, err)
			got[from] = append(got[from], labelOf(text))
		}
		assert.Equal(t, map[string][]string{"a": series("a", count), "b": series("b", count)}, got)

		peers["a"].Expect(ok).Tell("process receive")
		peers["b"].Expect(ok).Tell("process receive-from me")
		n.beginSend("a", "for-a").succeeds()
		n.beginSend("b", "for-b+9000").succeeds()
		peers["a"].Expect("for-a from me")
		peers["b"].Expect("for-b+9000")
	})
}

func TestCapacityIsThatOfEachIncomingLink(t *testing.T) {
	eachNode(t, []int{mailbox.Rendezvous, 1, 3}, func(t *testing.T, n *node) {
		// The senders' own capacity plays no part.
		var senders []agent
		for _, name := range []string{"a", "b"} {
			sender := n.agent().do("register", name, mailbox.Unbounded, pipe)
			for _, label := range shortSeries(name, n.capacity) {
				sender.do("process send me", label)
			}
			sender.Tell("within 5ms process send me never").Expect(failure(context.DeadlineExceeded))
			sender.Tell("process send me", shortSeries(name, n.capacity+1)[n.capacity])
			n.untilWaiting(sender.PID())
			senders = append(senders, sender)
		}
		for _, label := range shortSeries("b", n.capacity+1) {
			n.beginReceive("b").gives(label)
		}
		senders[1].Expect(ok)
		assert.ErrorIs(t, errorOf(n.ReceiveFrom(n.briefly(), "b")), context.DeadlineExceeded)
		assert.Empty(t, senders[0].Lines, "a selective receive made room for another sender")
		n.beginReceive("a").gives("a0")
		senders[0].Expect(ok)
	})
}

func TestNameNotYetSeenIsWaitedFor(t *testing.T) {
	eachNode(t, []int{mailbox.Rendezvous, several}, func(t *testing.T, n *node) {
		assert.ErrorIs(t, n.Send(n.briefly(), "late", "never"), context.DeadlineExceeded)
		sending, receiving := n.beginSend("late", "hello"), n.beginReceive("late")
		n.untilWaiting(self)
		late := n.peer("late")
		late.Tell("process receive").Expect("hello from me")
		sending.succeeds()
		late.do("process send me welcome")
		receiving.gives("welcome")
	})
}

func TestEndedPeerIsGoneAfterItsLastMessagesUntilRegisteredAnew(t *testing.T) {
	eachNode(t, buffered, func(t *testing.T, n *node) {
		for _, end := range []func(agent){agent.Kill, agent.exit, func(a agent) { a.do("process close") }} {
			peer := n.peer("peer")
			n.beginSend("peer", "hello").succeeds()
			peer.Tell("process receive").Expect("hello from me")
			n.beginSend("peer", "dies-with-it").succeeds()
			end(peer.do("process send me one two+50000"))

			n.beginReceive("peer").gives("one")
			n.beginReceive("peer").gives("two+50000")
			n.beginReceive("peer").fails(mailbox.ErrGone)
			n.until("a send fails", func() bool { return n.Send(n.ctx, "peer", "lost") != nil })
			n.beginSend("peer", "x").fails(mailbox.ErrGone)
			n.beginCall("peer", "x").fails(mailbox.ErrGone)
		}
	})
}

func TestSuccessiveHoldersOfANameKeepTheirOrder(t *testing.T) {
	eachNode(t, buffered, func(t *testing.T, n *node) {
		labels := shortSeries("m", 6)
		for i := 0; i < len(labels); i += 2 {
			n.peer("peer").do("process send me", labels[i], labels[i+1]).Kill()
		}
		for _, label := range labels {
			n.beginReceive("peer").gives(label)
		}
		n.beginReceive("peer").fails(mailbox.ErrGone)
	})
}

func TestWaitersLearnOfAPeersDeath(t *testing.T) {
	eachNode(t, []int{mailbox.Rendezvous, 1}, func(t *testing.T, n *node) {
		victim, sender, receiver := n.peer("victim"), n.peer("sender"), n.peer("receiver")
		for range n.capacity {
			sender.do("process send victim fill")
		}
		victim.Tell("process send receiver hello")
		receiver.Tell("process receive-from victim").Expect("hello")
		victim.Expect(ok)

		sender.Tell("process send victim never")
		receiver.Tell("process receive-from victim")
		watching := n.beginWatch("victim")
		anyone := n.fetch(func() (string, error) {
			text, _, err := n.Receive(n.ctx)
			return text, err
		})
		for _, pid := range []int{sender.PID(), receiver.PID(), self} {
			n.untilWaiting(pid)
		}
		watching.stillWaits()
		victim.Kill()
		sender.Expect(failure(mailbox.ErrGone))
		receiver.Expect(failure(mailbox.ErrGone))
		watching.succeeds()
		sender.do("process send me undisturbed")
		anyone.gives("undisturbed")
	})
}

func TestSenderKilledAtARendezvousDeliversNothing(t *testing.T) {
	eachNode(t, []int{mailbox.Rendezvous}, func(t *testing.T, n *node) {
		peer := n.peer("peer")
		peer.Tell("process send me never")
		n.untilWaiting(peer.PID())
		peer.Kill()
		n.beginReceive("peer").fails(mailbox.ErrGone)
	})
}

func TestCallsBetweenProcesses(t *testing.T) {
	eachNode(t, []int{mailbox.Rendezvous, several}, func(t *testing.T, n *node) {
		peer := n.peer("peer")
		accept := func(label string) *mailbox.Delivery[string] {
			peer.Tell("process call me", label)
			d, err := n.Accept(n.ctx)
			require.NoError(t, err)
			assert.Equal(t, label, labelOf(d.Value))
			assert.Equal(t, mailbox.Sender{Name: "peer", PID: peer.PID()}, d.From)
			return d
		}
		require.NoError(t, accept("a+5000").Reply(message("b+70000")))
		peer.Expect("b+70000")
		require.NoError(t, accept("c").Fail(errors.New("refused")))
		peer.Expect("remote: refused")

		d := accept("d")
		peer.Kill()
		n.begin(func() error { <-d.Context().Done(); return d.Reply("late") }).succeeds()

		// The call was taken, so a successor must not be given it.
		peer = n.peer("peer")
		calling := n.beginCall("peer", "e")
		peer.Tell("process accept").Expect("e attempt 1")
		peer.Kill()
		calling.fails(mailbox.ErrPeerDied)
	})
}

func TestRequeuedMessageOutlivesItsSender(t *testing.T) {
	eachNode(t, buffered, func(t *testing.T, n *node) {
		n.peer("peer").do("process send me job").Kill()
		d, err := n.Accept(n.ctx)
		require.NoError(t, err)
		assert.ErrorIs(t, errorOf(n.Accept(n.briefly())), context.DeadlineExceeded)
		require.NoError(t, d.Requeue())
		n.beginReceive("peer").gives("job")
		n.beginReceive("peer").fails(mailbox.ErrGone)
	})
}

func TestReceiveStarvesNoSender(t *testing.T) {
	eachNode(t, []int{mailbox.Unbounded}, func(t *testing.T, n *node) {
		const backlog = 200
		n.peer("a-hog").do("process send me", strings.Join(shortSeries("m", backlog), " "))
		n.peer("meek").do("process send me once")
		var senders []string
		for range backlog / 2 {
			_, from, err := n.Receive(n.ctx)
			require.NoError(t, err)
			senders = append(senders, from)
		}
		assert.Contains(t, senders, "meek")
	})
}

func TestProcessSendsToItself(t *testing.T) {
	eachNode(t, []int{mailbox.Rendezvous, 1}, func(t *testing.T, n *node) {
		sending := n.beginSend("me", "note")
		n.beginReceive("me").gives("note")
		sending.succeeds()
	})
}

func TestWatch(t *testing.T) {
	eachNode(t, buffered, func(t *testing.T, n *node) {
		n.beginWatch("nobody").succeeds()
		peer := n.peer("peer")
		peer.Stop()
		assert.ErrorIs(t, n.Watch(n.briefly(), "peer"), context.DeadlineExceeded)
		peer.Continue()
		watching := n.beginWatch("peer")
		n.untilWaiting(self)
		peer.do("process close")
		watching.succeeds()
	})
}

func TestProcessCloseWakesWaitersAndFreesTheName(t *testing.T) {
	eachNode(t, []int{mailbox.Rendezvous}, func(t *testing.T, n *node) {
		peer := n.peer("peer")
		calls := func() []*task {
			return []*task{
				n.beginSend("peer", "never"), n.beginSend("nobody", "never"), n.beginCall("peer", "never"), n.beginWatch("peer"),
				n.beginReceive("peer"), n.beginReceive("nobody"), n.begin(func() error { return errorOf(n.Accept(n.ctx)) }),
			}
		}
		waiting := calls()
		n.untilWaiting(self)
		require.NoError(t, errors.Join(n.Close(), n.Close()))
		for _, k := range append(waiting, calls()...) {
			k.fails(fs.ErrClosed)
		}
		peer.Tell("within 5ms process receive").Expect(failure(context.DeadlineExceeded))
		n.peer("me")
	})
}

func TestRegisterRefusesBadInput(t *testing.T) {
	s := parallelSite(t)
	register := func(name string, capacity int, opts ...mailbox.Option) error {
		return errorOf(mailbox.Register[string](name, capacity, s.at(opts...)...))
	}
	first := s.agent().do("register taken 1 pipe")
	requireCause(t, register("taken", 1), fs.ErrExist, "taken")
	requireCause(t, register("", 1), fs.ErrInvalid, "name")
	requireCause(t, register("p", -2), fs.ErrInvalid, "capacity")
	requireCause(t, register("p", 1, mailbox.Persistent()), fs.ErrInvalid, "Persistent")
	requireCause(t, register("p", mailbox.Rendezvous, mailbox.Overwrite()), fs.ErrInvalid, "Overwrite")

	require.NoError(t, s.register("p", 1).Send(s.ctx, "taken", "unharmed"))
	first.Tell("process receive").Expect("unharmed from p")
}

func TestScenarioDeathNoticeComesLate(t *testing.T) {
	eachNode(t, buffered, func(t *testing.T, n *node) {
		server, other := n.peer("server"), n.peer("other")
		// An agent waits for one thing at a time, so this process watches for it too.
		staying, dying := n.beginWatch("server"), n.beginWatch("other")
		server.Tell("process watch other")
		n.untilWaiting(server.PID())
		other.Kill()
		server.Expect(ok)
		dying.succeeds()
		staying.stillWaits()

		calling := n.beginCall("server", "x")
		server.Tell("process accept").Expect("x attempt 1")
		server.Kill()
		calling.fails(mailbox.ErrPeerDied)
		staying.succeeds()
	})
}
