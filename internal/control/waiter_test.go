package control

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/peer"
)

// Two signallers in turn die before they commit, and the second before it rings.
func TestPatrolFindsAWaiterThatWasMovedToTheFront(t *testing.T) {
	bell, err := Join(t.TempDir(), names.Private)
	require.NoError(t, err)
	defer bell.Leave()
	h, err := Create(bell, "", Settings{Kind: Monitor, Perm: names.Private}, nil)
	require.NoError(t, err)
	defer h.Close()
	g := h.Guard(0)
	ahead, moved := g.Waiter(), g.Waiter()
	require.NoError(t, ahead.Join(Usual))
	require.NoError(t, moved.Park(0))
	require.True(t, g.Promote(moved.Entry(), Usual, 1))
	turn, err := moved.Look(t.Context())
	require.NoError(t, err)
	require.False(t, turn)

	g.Demote(0)
	require.True(t, g.Promote(moved.Entry(), Next, 1))
	require.True(t, peer.Changed(moved.stamps[:moved.nstamps]))
	require.False(t, moved.follows)
}
