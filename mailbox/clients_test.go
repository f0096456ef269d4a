package mailbox_test

import (
	"context"
	"fmt"
	"io/fs"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/mailbox"
)

// These test a registered process that has many clients, or clients that come back.

// manyClients is well above the number of links that one receive looks at.
const manyClients = 40

// quietClients returns clients that have each sent one message, which has been received.
func (n *node) quietClients(count int) map[string]*mailbox.Process[string] {
	clients := map[string]*mailbox.Process[string]{}
	for _, name := range shortSeries("client", count) {
		clients[name] = n.register(name, 1)
		sending := n.begin(func() error { return clients[name].Send(n.ctx, "me", "hello") })
		n.beginReceiveAny().gives("hello from " + name)
		sending.succeeds()
	}
	return clients
}

func (n *node) beginReceiveAny() *task {
	return n.fetch(func() (string, error) {
		text, from, err := n.Receive(n.ctx)
		return labelOf(text) + " from " + from, err
	})
}

func TestRestartedClientIsHeardWhileItsOldLinkHasALoanOpen(t *testing.T) {
	for _, others := range []int{0, manyClients} {
		t.Run(fmt.Sprint(others, " others"), func(t *testing.T) {
			eachNode(t, buffered, func(t *testing.T, n *node) {
				n.quietClients(others)
				client := n.peer("client").do("process send me lent")
				loan, err := n.Accept(n.ctx)
				require.NoError(t, err)
				for _, label := range []string{"second", "third"} {
					client.Tell("process call me unanswered")
					n.untilWaiting(client.PID())
					client.KillQuietly()
					client = n.peer("client").do("process send me", label)
					n.beginReceiveAny().gives(label + " from client")
				}

				client.Tell("within 5ms process call me cancelled").Expect(failure(context.DeadlineExceeded))
				client.do("process close").do("register client 1", n.lane).do("process send me fourth")
				n.beginReceive("client").gives("fourth")

				receiving := n.beginReceiveAny()
				require.NoError(t, loan.Requeue())
				receiving.gives("lent from client")
			})
		})
	}
}

func TestEachOfManyQuietClientsIsHeard(t *testing.T) {
	eachNode(t, []int{mailbox.Rendezvous, several}, func(_ *testing.T, n *node) {
		clients := n.quietClients(manyClients)
		for name, client := range clients {
			receiving := n.beginReceiveAny()
			require.NoError(n.t, client.Send(n.ctx, "me", "any"))
			receiving.gives("any from " + name)
		}
		for name, client := range clients {
			receiving := n.beginReceive(name)
			require.NoError(n.t, client.Send(n.ctx, "me", "named"))
			receiving.gives("named")
		}
	})
}

func TestManyClientsAtOnceKeepTheirOrder(t *testing.T) {
	eachNode(t, []int{mailbox.Rendezvous, 1}, func(t *testing.T, n *node) {
		labels, want, got := shortSeries("m", 10), map[string][]string{}, map[string][]string{}
		for name, client := range n.quietClients(manyClients) {
			want[name] = labels
			defer n.begin(func() (err error) {
				for i := 0; i < len(labels) && err == nil; i++ {
					err = client.Send(n.ctx, "me", labels[i])
				}
				return err
			}).succeeds()
		}
		for range manyClients * len(labels) {
			text, from, err := n.Receive(n.ctx)
			require.NoError(t, err)
			got[from] = append(got[from], text)
		}
		assert.Equal(t, want, got)
	})
}

func TestSeveralReceiversShareManyClients(t *testing.T) {
	eachNode(t, buffered, func(t *testing.T, n *node) {
		var receivers []*task
		var want, got []string
		clients := n.quietClients(manyClients)
		for range clients {
			receivers = append(receivers, n.beginReceiveAny())
		}
		for name, client := range clients {
			require.NoError(t, client.Send(n.ctx, "me", "m"))
			want = append(want, "m from "+name)
		}
		for _, receiver := range receivers {
			receiver.succeeds()
			got = append(got, receiver.text)
		}
		assert.ElementsMatch(t, want, got)
	})
}

func TestLinksOfQuietClientsEndWithThemOrWithTheServer(t *testing.T) {
	eachNode(t, buffered, func(t *testing.T, n *node) {
		victim := n.peer("victim").do("process send me hello")
		n.beginReceiveAny().gives("hello from victim")
		clients := n.quietClients(manyClients)
		receiving := n.beginReceiveAny()
		links := func() int { return len(withPrefix(n.files(), ".link-")) }
		victim.KillQuietly()
		for _, name := range shortSeries("client", manyClients/2) {
			require.NoError(t, clients[name].Close())
		}
		n.until("the links of those that ended are gone", func() bool { return links() == manyClients/2 })
		require.NoError(t, n.Close())
		receiving.fails(fs.ErrClosed)
		assert.Zero(t, links())
	})
}
