//go:build !race

package mailbox_test

import (
	"errors"
	"fmt"
	"runtime/debug"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/mailbox"
)

// The race detector allocates, and so do tests that run in parallel.
func TestSteadySendAndReceiveIntoAllocateNothing(t *testing.T) {
	for _, k := range kinds(allLanes, several, mailbox.Unbounded) {
		for _, size := range []int{64, 4000, 50000} {
			t.Run(fmt.Sprint(k, ",", size), func(t *testing.T) {
				s := newSite(t)
				m := create[[]byte](s, k.name, k.capacity, k.lane.with()...)
				out := []byte(message(fmt.Sprint("m+", size)))
				var in []byte
				var err error
				// The count is rounded down, so a run has several messages.
				allocations := testing.AllocsPerRun(20, func() {
					for range 10 {
						err = errors.Join(err, m.Send(s.ctx, out), m.ReceiveInto(s.ctx, &in))
					}
				})
				require.NoError(t, err)
				assert.Equal(t, out, in)
				assert.Zero(t, allocations)
			})
		}
	}
}

func TestStructOfScalarsAllocatesOnlyForItsStrings(t *testing.T) {
	const run = 1000                                 // which crosses segments
	defer debug.SetGCPercent(debug.SetGCPercent(-1)) // since a collection empties the pools
	for out, want := range map[reading]int{{1, "short", "and shared"}: 1, {1, "short", strings.Repeat("long", 10)}: 2} {
		for _, l := range allLanes {
			s := newSite(t)
			m := create[reading](s, "box", several, l.with()...)
			var in reading
			var err error
			allocations := testing.AllocsPerRun(20, func() {
				for range run {
					err = errors.Join(err, m.Send(s.ctx, out), m.ReceiveInto(s.ctx, &in))
				}
			})
			require.NoError(t, err)
			assert.Equal(t, out, in)
			assert.EqualValues(t, want*run, allocations, l)
		}
	}
}
