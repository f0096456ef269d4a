package rpc

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestCrewHiresAheadOnlyWhenItMayBeNeeded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		started := make(chan struct{}, 10)
		c := crew{limit: 3, start: func() { started <- struct{}{} }}
		c.open()
		for range 100 {
			c.begin(true)
			time.Sleep(rescueTime / 7)
			assert.True(t, c.end(true))
		}
		assert.Len(t, started, 1, "quick calls need one goroutine")

		c.begin(true)
		time.Sleep(2 * rescueTime)
		synctest.Wait()
		assert.Len(t, started, 2, "one that does not return is relieved")
		c.begin(true)
		assert.Len(t, started, 3, "and then there is no more waiting for the timer")
		c.begin(false)
		assert.Len(t, started, 3, "the limit")

		assert.Equal(t, []bool{true, false, true}, []bool{c.end(false), c.end(true), c.end(false)})
		c.begin(false)
		c.begin(false)
		assert.Len(t, started, 4, "a slow handler has one started ahead")
	})
}

func TestPaceForgivesOneSlowCall(t *testing.T) {
	var p pace
	assert.False(t, p.quick())
	for range mostCredit {
		p.note(time.Microsecond)
	}
	p.note(time.Second)
	assert.True(t, p.quick())
	p.note(time.Second)
	p.note(time.Second)
	assert.False(t, p.quick())
}
