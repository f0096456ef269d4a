package wait

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/sys"
)

// newLines returns the lines of a new object that has no name.
func newLines(t *testing.T) *Lines {
	bell, err := peer.Join(t.TempDir(), names.Private)
	require.NoError(t, err)
	t.Cleanup(bell.Leave)
	file, err := bell.Root.CreateUnnamed(bell.ID, names.ControlFile)
	require.NoError(t, err)
	require.NoError(t, block.Format(file, block.Settings{Kind: block.Monitor}))
	b, err := block.Map(file, sys.ReadWrite)
	require.NoError(t, err)
	t.Cleanup(b.Close)
	slot := &block.Attachment{Block: b, Bell: bell}
	require.NoError(t, slot.Attach(0))
	return NewLines(slot)
}

// Two signallers in turn die before they commit, and the second before it rings.
func TestPatrolFindsAWaiterThatWasMovedToTheFront(t *testing.T) {
	g := newLines(t).Guard(0)
	ahead, moved := g.Waiter(Patient), g.Waiter(Patient)
	require.NoError(t, ahead.Join(Usual))
	require.NoError(t, moved.Park(0))
	require.True(t, g.Promote(moved.Record(), Usual, 1))
	turn, err := moved.Look(t.Context())
	require.NoError(t, err)
	require.False(t, turn)

	g.Demote(0)
	require.True(t, g.Promote(moved.Record(), Next, 1))
	require.True(t, peer.Changed(moved.stamps[:moved.nstamps]))
}

func join(t *testing.T, l *Lines, list List, n int) []Waiter {
	ws := make([]Waiter, n)
	for i := range ws {
		ws[i] = l.Waiter(list, Patient)
		require.NoError(t, ws[i].Join(Usual))
	}
	return ws
}

func TestScansShrinkAgainAfterACrowd(t *testing.T) {
	l := newLines(t)
	crowd := join(t, l, Unordered, 1000)
	inLine := join(t, l, Takers, 1)
	require.LessOrEqual(t, l.end(inLines), keptForLines)
	require.GreaterOrEqual(t, l.end(everyRecord), len(crowd))
	for i := range crowd {
		crowd[i].Leave()
	}
	l.WakeAll()
	require.LessOrEqual(t, l.end(everyRecord), keptForLines)
	first, ok := l.First(Takers)
	require.True(t, ok)
	require.Equal(t, inLine[0].Record(), first)
}

func TestWaiterThatRaisedNoBoundIsFound(t *testing.T) {
	l := newLines(t)
	ws := join(t, l, Takers, 100)
	for i := range ws[:99] {
		ws[i].Leave()
	}
	// This is how the first release leaves the words.
	l.shared.bounds[inLines].Store(0)
	l.shared.bounds[everyRecord].Store(0)
	l.shared.covered.Add(^uint64(0))
	first, ok := l.First(Takers)
	require.True(t, ok)
	require.Equal(t, ws[99].Record(), first)
	require.Equal(t, l.shared.arrivals.Load(), l.shared.covered.Load())
}

func TestCellsAreUsedAgainWhileACrowdComesAndGoes(t *testing.T) {
	l := newLines(t)
	const crowd = 1000
	ws := join(t, l, Unordered, crowd)
	for i := range 20 * crowd {
		ws[i%crowd].Leave()
		require.NoError(t, ws[i%crowd].Join(Usual))
	}
	require.Less(t, records(l.slot.Block).Len(), 2*crowd)
}

func TestFollowersOfADeadProcessStopCountingOnceTheLineEmpties(t *testing.T) {
	l := newLines(t)
	l.line(Takers).followers.Add(10_000)
	require.False(t, l.HasSurplus(Takers, 1000))
	join(t, l, Takers, 1)[0].Leave()
	require.True(t, l.HasSurplus(Takers, 1000))
}
