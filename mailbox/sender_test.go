package mailbox_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
)

func TestScenarioSenderDiesMidMessage(t *testing.T) {
	const large = "large+8388608"
	whole := message(large)
	// While a busy machine holds this process up, the victim could queue gigabytes. The
	// file's table of segments, which never shrinks, would then be too large to pass for small.
	bound := mailbox.MaxBytes(16*int64(len(whole)) + 1<<20)
	each(t, namedKinds(allLanes, mailbox.Unbounded), func(t *testing.T, b *box) {
		other := b.sender()
		var got []string
		collect := func() {
			for b.stats().Len > 0 {
				if text := receive(b.site, b.Mailbox); text != whole {
					got = append(got, labelOf(text))
				}
			}
		}
		var want []string
		for _, fate := range []string{"killed", "continued"} {
			victim := b.sender()
			victim.Tell("flood", large)
			// An unbounded mailbox is full only to a try that a sender is in the way of.
			b.until("a sender is stopped in mid-message", func() bool {
				victim.Stop()
				collect()
				if err := b.TrySend("probe"); err != nil {
					requireCause(t, err, mailbox.ErrFull, "a stopped or slow process is in the way")
					return true
				}
				want = append(want, "probe")
				victim.Continue()
				return false
			})
			assert.ErrorIs(t, b.Send(b.briefly(), "never"), context.DeadlineExceeded)
			assert.ErrorIs(t, errorOf(b.Receive(b.briefly())), context.DeadlineExceeded)

			other.Tell("count", fate, 20)
			want = append(want, shortSeries(fate, 20)...)
			if fate == "killed" {
				victim.Kill()
			} else {
				victim.Continue()
			}
			other.Expect(ok)
			victim.Kill()
			collect()
		}
		assert.Equal(t, want, got)
		b.send("last")
		b.expectOnly("last")
		b.untilSmall()
	}, bound)
}

// fleetingRole sends its number to each mailbox and exits at once. The last
// mailbox, and whether it closes them, depend on that number.
var fleetingRole = proctest.NewRole("fleeting", func(args []string) {
	i, boxes := number(args[0]), number(args[1])
	for k := range boxes {
		m := proctest.Must(mailbox.Inherit[string](strconv.Itoa((i/2 + k) % boxes)))
		proctest.Check(m.Send(context.Background(), args[0]))
		if i%2 == 0 {
			proctest.Check(m.Close())
		}
	}
})

func TestScenarioLastMessageLostOnClose(t *testing.T) {
	s := parallelSite(t)
	labels := shortSeries("", 200)
	handles := link.Handles{}
	var receivers []*task
	var boxes []*box
	got := make([][]string, len(capacities))
	for i, capacity := range capacities {
		b := s.box(kind{allLanes[i%len(allLanes)], capacity, fmt.Sprint("box", i)})
		handles[strconv.Itoa(i)] = b.AsSender()
		boxes = append(boxes, b)
		receivers = append(receivers, s.begin(func() error {
			for text, err := range b.All(t.Context()) {
				if got[i] = append(got[i], text); err != nil {
					return err
				}
			}
			return nil
		}))
	}
	for group := range slices.Chunk(labels, 4) {
		var children []*proctest.Child
		for _, label := range group {
			children = append(children, s.start(fleetingRole, handles, label, strconv.Itoa(len(boxes))))
		}
		for _, child := range children {
			child.Wait()
		}
	}
	for i, b := range boxes {
		require.NoError(t, errors.Join(b.Seal(), receivers[i].wait()))
		assert.ElementsMatch(t, labels, got[i], b.String())
	}
}
