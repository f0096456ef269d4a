package direct

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/queue"
)

// registrar returns a function that registers names in a new directory.
func registrar(t *testing.T) func(name string) *Node {
	bell, err := peer.Join(t.TempDir(), names.Private)
	require.NoError(t, err)
	t.Cleanup(bell.Leave)
	return func(name string) *Node {
		n, err := Register(bell, name, block.Settings{Flags: block.Owned, Count: 1, MaxSize: 100, MaxBytes: 100, Perm: names.Private})
		require.NoError(t, err)
		t.Cleanup(n.Close)
		return n
	}
}

func send(t *testing.T, from *Node, to string) error {
	ctx := proctest.Context(t)
	return from.Use(ctx, to, func(q *queue.Queue) error {
		_, err := q.Send(&queue.Sending{Ctx: ctx}, []codec.Message{{Data: []byte{1}}})
		return err
	})
}

func receive(t *testing.T, n *Node, from string) error {
	_, err := n.Receive(proctest.Context(t), from, new(queue.Receipt))
	return err
}

func meetStrangers(n *Node, count int) {
	for i := range count {
		n.met.add(fmt.Sprint("stranger", i))
	}
}

func TestOnlyRecentNamesAreKept(t *testing.T) {
	var r recentNames
	for i := range 5 * remembered {
		r.add(fmt.Sprint(i))
		require.True(t, r.has(fmt.Sprint(max(i+1-remembered, 0))))
		require.LessOrEqual(t, len(r.newer)+len(r.older), 2*remembered)
	}
	assert.False(t, r.has("0"))
}

func TestNodeKeepsOnlyTheNamesOfPastClients(t *testing.T) {
	register := registrar(t)
	server := register("server")
	meetStrangers(server, 2*remembered-10)
	for i := range 30 {
		name := fmt.Sprint("client", i)
		client := register(name)
		require.NoError(t, send(t, client, "server"))
		require.NoError(t, receive(t, server, ""))
		require.NoError(t, send(t, server, name))
		client.Close()
	}
	require.ErrorIs(t, receive(t, server, "client29"), errs.Gone)
	require.ErrorIs(t, send(t, server, "client29"), errs.Gone)
	require.ErrorIs(t, send(t, server, "client0"), errs.Gone)
	assert.Zero(t, len(server.incoming)+len(server.outgoing)+len(server.known)+len(server.spent)+server.active.Len())
	assert.False(t, server.met.has("stranger0"))
}

func TestLongTimePeerIsGoneHoweverManyCameSince(t *testing.T) {
	for name, use := range map[string]func(*testing.T, *Node, string) error{"send": send, "receive": receive} {
		t.Run(name, func(t *testing.T) {
			register := registrar(t)
			server, old := register("server"), register("old")
			require.NoError(t, send(t, server, "old"))
			meetStrangers(server, 2*remembered)
			old.Close()
			assert.ErrorIs(t, use(t, server, "old"), errs.Gone)
		})
	}
}
