package rpc

import (
	"sync"
	"sync/atomic"
	"time"
)

// A server runs each call in the goroutine that took it, because handing the call
// to another would cost more than a short call does. So while a call runs, some
// other goroutine must be ready to take the next. But an idle goroutine waits in
// line at the inbox and is woken in its turn, which can double the time of short
// calls. A crew therefore starts one ahead only for a handler that has lately been
// slow. For a quick handler it relies on a timer, in case this call is not quick.

const (
	// quickTime is the longest call that is not worth waking a goroutine for.
	quickTime = 10 * time.Microsecond
	// rescueTime is how often the timer looks, while quick handlers are running. So a
	// call that is slow against all expectation holds up others for up to twice this.
	rescueTime = time.Millisecond
)

// A crew is the goroutines that take a server's calls.
type crew struct {
	limit int
	start func() // starts a goroutine, which counts as idle

	mu       sync.Mutex
	size     int
	idle     int
	begun    uint64 // how many calls have begun
	watching bool   // the timer is set
	closed   bool
}

// hire starts a goroutine if none is idle and the limit allows it. It needs mu.
func (c *crew) hire() {
	if c.idle == 0 && c.size < c.limit && !c.closed {
		c.size++
		c.idle++
		c.start()
	}
}

// open starts the first goroutine.
func (c *crew) open() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.hire()
}

// close makes sure that no more are started.
func (c *crew) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
}

// begin is called by an idle goroutine that has taken a call.
func (c *crew) begin(quick bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.idle--
	c.begun++
	if !quick || c.size-c.idle > 1 { // if another call is running, not all are quick
		c.hire()
	} else if !c.watching && c.limit > 1 {
		c.watch()
	}
}

// watch hires if no call begins for a while, and then lapses. It needs mu.
func (c *crew) watch() {
	c.watching = true
	begun := c.begun
	time.AfterFunc(rescueTime, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.begun != begun {
			c.watch()
			return
		}
		c.watching = false
		c.hire()
	})
}

// end is called when that call is over, and reports whether the goroutine should
// take another. After a slow call two may be idle, to save starting one each time.
func (c *crew) end(quick bool) (stay bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.idle > 1 || c.idle == 1 && quick {
		c.size--
		return false
	}
	c.idle++
	return true
}

// abandon is called in place of end by a goroutine that runtime.Goexit is ending.
func (c *crew) abandon() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.size--
	c.hire()
}

// A pace tells whether a handler's recent calls were quick. It starts out as slow.
type pace struct{ credit atomic.Int32 }

// A slow call cancels several quick ones. Yet one alone does not make a handler
// slow, because any call can be interrupted by the system.
const (
	mostCredit  = 64
	quickCredit = 32
	slowPenalty = 16
)

func (p *pace) quick() bool { return p.credit.Load() >= quickCredit }

// note may lose an update to another goroutine, which does no harm.
func (p *pace) note(took time.Duration) {
	if credit := p.credit.Load(); took > quickTime {
		p.credit.Store(max(credit-slowPenalty, 0))
	} else if credit < mostCredit {
		p.credit.Store(credit + 1)
	}
}
