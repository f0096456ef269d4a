package sync

import (
	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/describe"
	"github.com/pipepost/pipepost/internal/wait"
)

func init() {
	for kind, fill := range map[block.Kind]func(*describe.Report){
		block.Mutex: describeMutex, block.Monitor: describeMutex, block.RWMutex: describeRWMutex, block.Semaphore: describeSemaphore,
		block.Barrier: describeBarrier, block.Event: describeEvent, block.Cond: describeCond,
	} {
		describe.Register(kind, func(r *describe.Report) error {
			fill(r)
			return nil
		})
	}
}

func lockStatus(held, abandoned bool) string {
	return describe.Either(held, "locked", describe.Either(abandoned, "abandoned", "free"))
}

// diedHolding tells a holder that died from one that has just unlocked and closed.
func diedHolding(r *describe.Report, holder block.Ref) bool {
	alive := holder == 0 || r.Lives(holder)
	now, _ := wait.GuardState(r.Block, 0)
	return !alive && now == holder
}

func describeMutex(r *describe.Report) {
	holder, abandoned := wait.GuardState(r.Block, 0)
	r.Status = lockStatus(r.Hold(holder, "lock", 1), r.Kind == block.Mutex && (abandoned || diedHolding(r, holder)))
	shares := r.Shares()
	for _, w := range r.AwaitAll("lock", wait.GuardLine(0)) {
		w.Shares = shares
	}
	if r.AwaitAll("signal", wait.Parked); r.Uses(block.PriorityInheritance) {
		r.Details.Mutex = &describe.Mutex{PriorityInheritance: true}
	}
}

func describeRWMutex(r *describe.Report) {
	writer := writerWord(r.State().Load())
	writing := r.Hold(writer.ref(), "lock", 1)
	for _, ref := range r.Handles {
		r.Hold(ref, "read lock", int64(r.Held(ref)))
	}
	if r.Status = lockStatus(writing, writer&writerDied != 0 || diedHolding(r, writer.ref())); !writing && len(r.Holds) > 0 {
		r.Status = "shared"
	}
	shares := r.Shares()
	var draining *describe.Wait
	for _, draining = range r.AwaitAll("lock", wait.Takers) {
		draining.Shares = shares
	}
	for _, waiter := range r.On(wait.GuardLine(0)) {
		w := r.Await(waiter, describe.Either(waiter.Tag == readerTag, "read lock", "lock"), 1)
		if w.Ahead = draining; writing {
			w.Shares = shares
		}
	}
}

func describeSemaphore(r *describe.Report) {
	pool := permits(r.State().Load()).pool()
	free := pool
	for _, ref := range r.Handles {
		n := int64(r.Held(ref))
		r.Hold(ref, "permit", n)
		free -= n
	}
	r.Details.Semaphore = &describe.Semaphore{Permits: pool, Free: max(free, 0)}
	r.Status = describe.Either(free > 0, "available", "exhausted")
	shares := r.Shares()
	var ahead *describe.Wait
	for _, waiter := range r.On(wait.Takers) {
		w := r.Await(waiter, "permit", int64(waiter.Tag))
		w.Shares, w.Spare, w.Ahead = shares, pool-w.Count, ahead
		ahead = w
	}
}

func describeBarrier(r *describe.Report) {
	now := round(r.State().Load())
	r.Details.Barrier = &describe.Barrier{Parties: r.Count, Arrived: now.arrived()}
	r.Status = describe.Either(now&broken != 0, "broken", "open")
	absent := map[block.Ref]int64{}
	for _, ref := range r.Handles {
		if r.Role(ref)&block.Party != 0 {
			absent[ref] = 1
		}
	}
	waits := r.AwaitAll("round", wait.Takers)
	for _, w := range waits {
		delete(absent, w.Ref)
	}
	for _, w := range waits {
		if w.Tag == now.number() && now&broken == 0 {
			w.Shares, w.Spare, w.Relation = absent, int64(now.arrived()+len(absent))-r.Count, describe.Missing
		}
	}
}

func describeEvent(r *describe.Report) {
	r.Status = describe.Either(flag(r.State().Load()).isSet(), "set", "clear")
	r.AwaitAll("event", wait.Unordered)
}

func describeCond(r *describe.Report) {
	r.Status = describe.Either(len(r.AwaitAll("signal", wait.Parked)) > 0, "awaited", "idle")
}
