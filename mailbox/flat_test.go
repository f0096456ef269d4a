package mailbox_test

import (
	"context"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

// A reading has only scalars, so it is decoded from where it lies in the mailbox's memory.
type reading struct {
	Number      int
	Place, Note string
}

// nthReading is sometimes too large for a window, a frame or a segment.
func nthReading(n int) reading {
	size := []int{0, 31, 32, 3, 5000, 7, 20_000, 1, 40_000}[n%9]
	return reading{n - 5, "place " + strconv.Itoa(n), strings.Repeat(strconv.Itoa(n%10), size)}
}

const readings = 500

var meterRole = proctest.NewRole("meter", func([]string) {
	m := proctest.Must(mailbox.Inherit[reading]("box"))
	for n := range readings {
		proctest.Check(m.Send(context.Background(), nthReading(n)))
	}
})

func TestStructOfScalarsOutlivesTheMemoryThatItCameIn(t *testing.T) {
	eachLane(t, allLanes, func(t *testing.T, s *site, l lane) {
		m := create[reading](s, "box", several, l.with()...)
		s.start(meterRole, handle(m.AsSender()))
		got := make([]reading, readings)
		for n := range got {
			require.NoError(t, m.ReceiveInto(s.ctx, &got[n]))
		}
		require.NoError(t, m.Close())
		for n := range got {
			require.Equal(t, nthReading(n), got[n])
		}
	})
}

func TestStructOfScalarsIsChangedOnlyByTheMessageThatIsTaken(t *testing.T) {
	eachLane(t, allLanes, func(t *testing.T, s *site, l lane) {
		m, before := create[reading](s, "box", several, l.with()...), reading{1, "here", "before"}
		got := before
		_, err := mailbox.Call[int](proctest.Soon(t), m, nthReading(0))
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.ErrorIs(t, m.ReceiveInto(proctest.Soon(t), &got), context.DeadlineExceeded)
		require.Equal(t, before, got, "the call was cancelled")

		require.NoError(t, m.Send(s.ctx, nthReading(10)))
		require.NoError(t, proctest.Must(m.Accept(s.ctx)).Requeue())
		require.NoError(t, m.ReceiveInto(s.ctx, &got))
		require.Equal(t, nthReading(10), got)

		require.NoError(t, open[string](s, "box").Send(s.ctx, "no reading"))
		require.ErrorAs(t, m.ReceiveInto(s.ctx, &got), new(*mailbox.DecodeError))
		require.Zero(t, got)
		require.ErrorIs(t, errorOf(m.TryReceive()), mailbox.ErrEmpty)
	})
}
