package topic

import (
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/journal"
	"github.com/pipepost/pipepost/internal/race"
	"github.com/pipepost/pipepost/internal/wait"
)

// A Subscription is one subscriber's place in a topic. It has a handle of its own.
type Subscription struct {
	*Topic
	place *place
	lossy bool

	mu       sync.Mutex // never held while waiting
	reader   journal.Reader
	at       journal.Cursor
	tailSeen uint64
	missed   atomic.Uint64
}

// Another returns a new handle on the topic, to subscribe with.
func (t *Topic) Another() (other *Topic, err error) {
	err = t.use(func() error {
		h, err := t.Handle.Duplicate()
		if err == nil {
			other, err = New(h)
		}
		return err
	})
	return other, err
}

// Subscribe makes t a subscription, which starts with up to replay of the latest messages.
func Subscribe(ctx context.Context, t *Topic, isLossy bool, replay int) (*Subscription, error) {
	s := &Subscription{Topic: t, lossy: isLossy, reader: t.log.Reader()}
	t.bystander = isLossy
	if err := t.use(func() error { return s.begin(ctx, uint64(replay)) }); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Subscription) begin(ctx context.Context, replay uint64) error {
	h := s.Handle
	// Its place is marked as lossy until it has a count.
	i, err := places(h.Block).Claim(&h.Attachment, 0, func(_ int, p *place) bool {
		old := p.holder.Load()
		return !h.Attached(block.RefIn(old)) && p.holder.CompareAndSwap(old, uint64(s.mark()|lossy))
	})
	if err != nil {
		return err
	}
	if s.place = places(h.Block).At(i); !s.lossy {
		if err := s.lock(ctx, s.headGuard, wait.Patient); err != nil {
			return err
		}
		defer s.headGuard.Unlock()
	}
	if _, s.at = s.log.Tail.Snapshot(); replay > 0 {
		_, s.at = s.log.Head.Snapshot()
		if err := s.catchUp(min(replay, uint64(h.Count))); err != nil && !errors.Is(err, errNoneKept) {
			return err
		}
	}
	if s.place.count.Store(s.at.Count); !s.lossy {
		if s.isBounded() {
			s.shared.slowest = min(s.shared.slowest, s.at.Count)
		}
		s.place.holder.Store(uint64(s.mark()))
	}
	fault.Point("topic.subscribed")
	return nil
}

// Close ends the subscription at once, though the handle stays while a message is used in place.
func (s *Subscription) Close() {
	if s.Handle.Hold() != nil {
		s.Topic.Close() // which waits for the Close that came first
		return
	}
	defer s.Handle.Release()
	s.Topic.Close()
	s.place.holder.CompareAndSwap(uint64(s.mark()), 0)
	fault.Point("topic.unsubscribed")
	s.lines.Wake(wait.Givers)
}

func (s *Subscription) mark() mark {
	if s.lossy {
		return mark(s.Handle.Ref) | lossy
	}
	return mark(s.Handle.Ref)
}

// Missed returns how many messages the subscription has passed over.
func (s *Subscription) Missed() uint64 { return s.missed.Load() }

// A Receipt is a message that was received.
type Receipt struct {
	journal.Message
	// Mode is set before the receive, to Copy or InPlace.
	Mode journal.Mode
	pin  *pin
}

func (r *Receipt) unpin() {
	if r.pin != nil {
		r.pin.holder.Store(0)
		r.pin = nil
	}
}

// Release ends the use of a message that was received in place. The handle must be held.
func (s *Subscription) Release(r *Receipt) {
	if r.pin != nil {
		r.unpin()
		s.log.Tidy()
	}
}

// Receive fills r with the next message. After the last, it gives io.EOF if the topic is
// sealed and errs.Gone if it has ended. If it only tries, it gives errs.Empty rather than wait.
func (s *Subscription) Receive(ctx context.Context, p wait.Patience, r *Receipt) error {
	if err := s.Handle.Enter(); err != nil {
		return err
	}
	defer s.Handle.Exit()
	if ctx.Err() == nil {
		if ok, err := s.take(p, r); ok || err != nil {
			return err
		}
	}
	w := s.waiter(p)
	defer w.Leave()
	for {
		ok, err := s.poll(ctx, &w, r)
		if !ok && err == nil {
			err = w.Wait(ctx)
		}
		if ok || err != nil {
			return err
		}
	}
}

func (s *Subscription) waiter(p wait.Patience) wait.Waiter {
	w := s.lines.Waiter(wait.Unordered, p)
	w.Outlives = true
	return w
}

// poll is one round of a receive. If it neither takes a message nor fails, the waiter is
// ready to wait.
func (s *Subscription) poll(ctx context.Context, w *wait.Waiter, r *Receipt) (bool, error) {
	for {
		if _, err := w.Look(ctx); err != nil {
			return false, err
		}
		owner, ended := s.owner.Check(s.Handle) // before the tail, so that no last message is missed
		tail := s.log.Tail.Load()
		switch {
		case s.place.count.Load() < tail.Count() && w.Outranked():
			return false, nil
		case s.place.count.Load() < tail.Count():
			if ok, err := s.take(w.Patience, r); ok || err != nil {
				return ok, err
			}
			continue
		case tail&journal.Sealed != 0:
			race.Acquire(s.Handle.ID)
			return false, io.EOF
		case ended != nil:
			return false, ended
		case w.Patience.Tries():
			return false, errs.Empty
		case w.Joined():
			s.shared.sleepers.Store(1)
			w.Expect(&s.shared.sleepers.Uint64, 1)
		}
		w.Expect(&s.log.Tail.Word, uint64(tail))
		w.Watch(owner)
		return false, nil
	}
}

// take takes the next message, if there is one and a publisher does not overrun it meanwhile.
func (s *Subscription) take(p wait.Patience, r *Receipt) (ok bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.at.Count >= s.tailSeen {
		s.pace.BeforeLook(p)
		s.tailSeen = s.log.Tail.Load().Count()
		if s.pace.FoundMessages(int64(s.tailSeen - s.at.Count)); s.at.Count >= s.tailSeen {
			return false, nil
		}
	}
	race.Acquire(s.Handle.ID)
	before := s.at.Count
	if s.lossy {
		err = s.readLossy(r)
	} else {
		err = s.readWhole(r)
	}
	if r.pin != nil && (err != nil || r.Buffer == 0 || !s.showsBuffer(r)) {
		r.unpin()
	}
	if passed := s.at.Count - before; err != nil {
		s.missed.Add(passed)
	} else if passed > 1 {
		s.missed.Add(passed - 1)
	}
	s.place.count.Store(s.at.Count)
	fault.Point("topic.advanced")
	// Only a subscriber that was a whole capacity behind can have been what a publisher waits for.
	if s.lines.Armed(wait.Givers) && !s.lossy && s.vacancies(s.log.Tail.Load().Count(), before) <= 0 {
		s.lines.Wake(wait.Givers)
	}
	if s.at.Count >= s.tailSeen {
		s.log.Tidy()
	}
	if err == errOverrun || err == errNoneKept { //nolint:errorlint // they are never wrapped
		return false, nil
	}
	return err == nil, err
}

// showsBuffer reports whether the receiver may be given the publisher's own bytes.
func (s *Subscription) showsBuffer(r *Receipt) bool {
	return r.Mode == journal.InPlace && s.Handle.Uses(block.ByReference)
}

// readWhole is read for a subscriber that the head cannot pass until it has moved on.
func (s *Subscription) readWhole(r *Receipt) (err error) {
	if s.showsBuffer(r) {
		if r.pin, err = s.pin(&s.at, 0); err != nil {
			return err
		}
	}
	return s.read(&s.at, r)
}

// read moves at past one message, or past damage.
func (s *Subscription) read(at *journal.Cursor, r *Receipt) error {
	err := s.reader.Read(at, r.Mode, &r.Message)
	if err != nil && errors.Is(err, errs.Corrupt) {
		s.log.SkipDamage(at)
	}
	return err
}

// Source returns a receive into r, for wait.Select.
func (s *Subscription) Source(r *Receipt) wait.Source { return source{s, r} }

type source struct {
	s *Subscription
	r *Receipt
}

func (s source) Begin(p wait.Patience) (wait.Waiter, error) { return s.s.waiter(p), s.s.Handle.Enter() }

func (s source) Poll(ctx context.Context, w *wait.Waiter) (bool, error) { return s.s.poll(ctx, w, s.r) }

func (s source) End(w *wait.Waiter, _ bool) {
	w.Leave()
	s.s.Handle.Exit()
}
