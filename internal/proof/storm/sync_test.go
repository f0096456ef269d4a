package storm

import (
	"bytes"
	"context"
	"io"
	"runtime"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/sync"
)

func syncStorms() []storm {
	all := []storm{
		{"mutex", []job{locker, locker, locker}, afterwards(func(r *run) { r.checkFree(proctest.Must(sync.OpenMutex(objectName, sync.Dir(r.dir)))) })},
		{"rwmutex", []job{writer, writer, reader, reader}, afterwards(func(r *run) { r.checkFree(proctest.Must(sync.OpenRWMutex(objectName, sync.Dir(r.dir)))) })},
		{"semaphore", []job{acquirer, acquirer, acquirer, acquirer}, afterwards(checkPermits)},
		{"posts", []job{poster, semaphoreWaiter, semaphoreWaiter}, afterwards(checkPosts)},
		{"cond", []job{condUser(1), condUser(-1), condUser(-1)}, afterwards(checkCond)},
		{"barrier", []job{party, party, party}, afterwards(func(*run) {})},
		{"event", []job{setter, eventWaiter, eventWaiter}, afterwards(func(*run) {})},
	}
	for i, opts := range [][]sync.Option{nil, {sync.Hoare()}, {sync.Hansen()}} {
		d := discipline(opts)
		all = append(all, storm{[]string{"mesa", "hoare", "hansen"}[i], []job{d.user(1), d.user(-1), d.user(-1)}, afterwards(d.check)})
	}
	return all
}

// afterwards has the workers make the object. Remove checks that nobody holds it
// or waits on it.
func afterwards(check func(*run)) func(*run) func() {
	return func(r *run) func() {
		return func() {
			check(r)
			require.NoError(r, sync.Remove(objectName, sync.Dir(r.dir)))
		}
	}
}

type exclusive interface {
	io.Closer
	Lock(context.Context) error
	TryLock() (bool, error)
	Unlock() error
	Abandoned() bool
}

func (r *run) checkFree(m exclusive) {
	defer m.Close()
	require.True(r, proctest.Must(m.TryLock()), "the dead still hold the lock")
	require.True(r, m.Abandoned() || r.shared.Load() == 0, "a death inside was not reported")
}

// whole is the units of an exclusive hold. A reader holds one.
const whole = 100

// inside is a stay with so many units, of at most limit that there are.
func (w *worker) inside(units, limit int, stay func()) {
	total := w.hold(w.index, units)
	insist(total <= limit, "%d units are held, of %d", total, limit)
	if stay(); w.IntN(8) == 0 {
		time.Sleep(100 * time.Microsecond)
	}
	w.hold(w.index, -units)
	w.holds.Add(1)
}

// acquire takes something, by waiting or by trying.
func (w *worker) acquire(wait func(context.Context) error, try func() (bool, error)) bool {
	if w.IntN(8) == 0 {
		return proctest.Must(try())
	}
	ctx, cancel := w.patience()
	defer cancel()
	return succeeded(wait(ctx))
}

func (w *worker) exclude(m exclusive) func() bool {
	return func() bool {
		if !w.acquire(m.Lock, m.TryLock) {
			return false
		}
		halfDone := w.shared.Swap(1) == 1
		w.inside(whole, whole, func() { insist(!halfDone || m.Abandoned(), "a death inside was not reported") })
		w.shared.Store(0)
		return succeeded(m.Unlock())
	}
}

func locker(w *worker) func() bool {
	return w.exclude(proctest.Must(sync.OpenMutex(objectName, sync.Dir(w.dir))))
}

func writer(w *worker) func() bool {
	return w.exclude(proctest.Must(sync.OpenRWMutex(objectName, sync.Dir(w.dir))))
}

func reader(w *worker) func() bool {
	m := proctest.Must(sync.OpenRWMutex(objectName, sync.Dir(w.dir)))
	return func() bool {
		if !w.acquire(m.RLock, m.TryRLock) {
			return false
		}
		w.inside(1, whole, func() { insist(w.shared.Load() == 0 || m.Abandoned(), "a writer's death was not reported") })
		return succeeded(m.RUnlock())
	}
}

const permits = 4

func openSemaphore(dir string) *sync.Semaphore {
	return proctest.Must(sync.OpenSemaphore(objectName, permits, sync.Dir(dir)))
}

func acquirer(w *worker) func() bool {
	s := openSemaphore(w.dir)
	return func() bool {
		n := 1 + w.IntN(permits)
		if !w.acquire(func(ctx context.Context) error { return s.Acquire(ctx, n) }, func() (bool, error) { return s.TryAcquire(n) }) {
			return false
		}
		w.inside(n, permits, runtime.Gosched)
		return succeeded(s.Release(n))
	}
}

func checkPermits(r *run) {
	s := openSemaphore(r.dir)
	defer s.Close()
	require.Equal(r, permits, proctest.Must(s.Value()))
	require.True(r, proctest.Must(s.TryAcquire(permits)))
}

// trade counts a call that makes one item, if step is 1, or else uses one. The
// maker has the first seat.
func (w *worker) trade(step int, call func() bool) bool {
	w.seat.atRisk.Store(1)
	defer w.seat.atRisk.Store(0)
	ok := call()
	if ok && step > 0 {
		w.made.Add(1)
	} else if ok {
		w.used.Add(1)
	}
	return ok
}

// checkStock checks how many more items were made than used.
func (r *run) checkStock(stock int) {
	known := r.made.Load() - r.used.Load()
	require.LessOrEqual(r, int64(stock), known+r.doubt[0], "items came from nowhere")
	require.GreaterOrEqual(r, int64(stock), known-r.doubt[1]-r.doubt[2], "items were lost")
}

func poster(w *worker) func() bool {
	s := openSemaphore(w.dir)
	return func() bool {
		return proctest.Must(s.Value()) < permits && w.trade(1, func() bool { return succeeded(s.Post()) })
	}
}

func semaphoreWaiter(w *worker) func() bool {
	s := openSemaphore(w.dir)
	return func() bool { return w.trade(-1, func() bool { return w.acquire(s.Wait, s.TryWait) }) }
}

func checkPosts(r *run) {
	s := openSemaphore(r.dir)
	defer s.Close()
	r.checkStock(proctest.Must(s.Value()) - permits)
}

const (
	mutexName = "mutex"
	shelf     = 2 // the items that a maker may be ahead
)

func fits(stock int) bool { return stock >= 0 && stock <= shelf }

// A condUser adds step to a stock that is kept in the ledger.
func condUser(step int) job {
	return func(w *worker) func() bool {
		m := proctest.Must(sync.OpenMutex(mutexName, sync.Dir(w.dir)))
		c := proctest.Must(sync.OpenCond(objectName, sync.Dir(w.dir)))
		proctest.Check(c.Broadcast()) // in case the last in this seat died before its own
		return func() bool {
			ctx, cancel := w.patience()
			defer cancel()
			if !succeeded(m.Lock(ctx)) {
				return false
			}
			defer func() { proctest.Check(m.Unlock()) }()
			for !fits(int(w.shared.Load()) + step) {
				if !succeeded(c.Wait(ctx, m)) {
					return false
				}
			}
			w.inside(whole, whole, func() { w.trade(step, func() bool { return fits(int(w.shared.Add(int64(step)))) }) })
			return succeeded(c.Broadcast())
		}
	}
}

func checkCond(r *run) {
	require.True(r, fits(int(r.shared.Load())))
	require.NoError(r, sync.Remove(mutexName, sync.Dir(r.dir)))
}

// A store is a monitor's state. Echo follows from Changes, so a torn state shows.
type store struct {
	Stock, Changes int
	Echo           []byte
}

func (s *store) echo() []byte { return bytes.Repeat([]byte{byte(s.Changes)}, s.Changes%5*1500) }

func (s *store) sound() bool { return fits(s.Stock) && bytes.Equal(s.Echo, s.echo()) }

type discipline []sync.Option

func (d discipline) open(dir string) *sync.Monitor[store] {
	return proctest.Must(sync.OpenMonitor(objectName, store{}, append([]sync.Option{sync.Dir(dir)}, d...)...))
}

func (d discipline) user(step int) job {
	awaited, caused := "room", "item"
	if step < 0 {
		awaited, caused = caused, awaited
	}
	return func(w *worker) func() bool {
		m := d.open(w.dir)
		// The last in this seat may have died with a signal that was meant for it.
		proctest.Check(m.Do(context.Background(), func(s *sync.Section[store]) error { return s.Broadcast(awaited) }))
		procedure := func(s *sync.Section[store]) error {
			for !fits(s.State.Stock + step) {
				if err := s.Wait(awaited); err != nil {
					return err
				}
			}
			w.inside(whole, whole, func() { insist(s.State.sound(), "the state is torn") })
			s.State.Stock += step
			s.State.Changes++
			s.State.Echo = s.State.echo()
			return s.Signal(caused)
		}
		return func() bool {
			ctx, cancel := w.patience()
			defer cancel()
			return w.trade(step, func() bool { return succeeded(m.Do(ctx, procedure)) })
		}
	}
}

func (d discipline) check(r *run) {
	m := d.open(r.dir)
	defer m.Close()
	require.NoError(r, m.Do(proctest.Context(r), func(s *sync.Section[store]) error {
		require.True(r, s.State.sound())
		require.GreaterOrEqual(r, int64(s.State.Changes), r.made.Load()+r.used.Load(), "a commit was lost")
		r.checkStock(s.State.Stock)
		return nil
	}))
}

const parties = 3

func party(w *worker) func() bool {
	b := proctest.Must(sync.OpenBarrier(objectName, parties, sync.Dir(w.dir)))
	return func() bool {
		var left [parties]int64
		for i := range left {
			left[i] = w.seats[i].left.Load()
		}
		w.seat.arrived.Add(1)
		_, err := b.Wait(context.Background())
		w.seat.left.Add(1)
		if !succeeded(err, sync.ErrBroken) {
			if w.index == 0 {
				proctest.Check(b.Reset())
			}
			return false
		}
		for i := range left {
			insist(w.seats[i].arrived.Load() > left[i], "a round ended without party %d", i)
		}
		return true
	}
}

func openEvent(dir string) *sync.Event {
	return proctest.Must(sync.OpenEvent(objectName, sync.Dir(dir)))
}

// The setter keeps the shared word odd while the event may be set.
func setter(w *worker) func() bool {
	e := openEvent(w.dir)
	return func() bool {
		w.shared.Or(1)
		proctest.Check(e.Set())
		proctest.Check(e.Clear())
		w.shared.Add(1)
		return true
	}
}

func eventWaiter(w *worker) func() bool {
	e := openEvent(w.dir)
	return func() bool {
		ctx, cancel := w.patience()
		defer cancel()
		before := w.shared.Load()
		ok := succeeded(e.Wait(ctx))
		insist(!ok || before%2 == 1 || w.shared.Load() != before, "a wait ended with the event not set")
		return ok
	}
}
