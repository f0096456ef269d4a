// Package describe is how each kind of object tells the tools who holds it and who waits
// for it. A description only reads, and never waits.
package describe

import (
	"slices"
	"time"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/wait"
)

// A Report is one look at one object. The kind reads the first fields, and fills the rest.
type Report struct {
	*block.Block
	// Handles are those that were alive when the look began.
	Handles []block.Ref
	// Waiters are theirs, in the order of their lines.
	Waiters []Waiter
	// Lives reports whether a handle is alive, even one that came since.
	Lives func(block.Ref) bool

	Status  string
	Holds   []Hold
	Waits   []*Wait
	Details Details
}

// Details has the part for the object's kind, if there is one. Its JSON form is documented.
type Details struct {
	*Mailbox
	*Topic
	*Mutex
	*Semaphore
	*Barrier
}

// Mailbox describes a mailbox, and the log of a topic.
type Mailbox struct {
	Depth       int     `json:"depth"`
	Capacity    int64   `json:"capacity"` // -1 if unbounded
	Bytes       uint64  `json:"bytes"`
	Sent        uint64  `json:"sent"`
	Received    uint64  `json:"received"`
	Dropped     uint64  `json:"dropped"`
	SendRate    float64 `json:"send_rate"` // a second, between two looks
	ReceiveRate float64 `json:"receive_rate"`
	Sealed      bool    `json:"sealed"`
	Persistent  bool    `json:"persistent"`
	Overwrite   bool    `json:"overwrite"`
	MaxSize     int64   `json:"max_size"`
	MaxBytes    int64   `json:"max_bytes"`
	Durable     bool    `json:"durable,omitempty"`
	ByReference bool    `json:"by_reference,omitempty"`
}

// Topic is the part that only a topic has.
type Topic struct {
	Subscribers int `json:"subscribers"`
}

// Mutex is the part that only a mutex with priority inheritance has.
type Mutex struct {
	PriorityInheritance bool `json:"priority_inheritance"`
}

// Semaphore is the part that only a semaphore has.
type Semaphore struct {
	Permits int64 `json:"permits"` // acquired ones included
	Free    int64 `json:"free"`
}

// Barrier is the part that only a barrier has.
type Barrier struct {
	Parties int64 `json:"parties"`
	Arrived int   `json:"arrived"`
}

// A Waiter is a copy of a record, which may be used again at any time.
type Waiter struct {
	Ref        block.Ref
	List       wait.List
	Tag, Order uint64
	Since      time.Duration // on the waiter's clock
	Goroutines int
}

// A Hold is a lock, some permits, or some messages that a handle has.
type Hold struct {
	Ref   block.Ref
	What  string
	Count int64
}

// A Wait is what one waiter wants, and what keeps it from that.
type Wait struct {
	Waiter
	Wants string
	Count int64

	// Shares says how much of the object each handle has. The wait cannot end while those
	// who are stuck have more than Spare. Waits may have one map in common.
	Shares   map[block.Ref]int64
	Spare    int64 // below 0 if it waits for something that nobody holds
	Relation Relation
	Ahead    *Wait  // an earlier one that must end first
	Progress uint64 // changes while the object moves, though this wait goes on
}

// A Relation says what a wait's blocker has to do with the object.
type Relation string

// The relations.
const (
	HeldBy  Relation = "held by"
	OwnedBy Relation = "owned by"
	Missing Relation = "missing" // from a barrier
)

var describers = map[block.Kind]func(*Report) error{}

// Register is called once for each kind, by the package that implements it.
func Register(kind block.Kind, describe func(*Report) error) { describers[kind] = describe }

// Fill has the object's kind complete the report.
func (r *Report) Fill() error {
	if r.Status = "open"; describers[r.Kind] == nil {
		return nil
	}
	return describers[r.Kind](r)
}

// Hold notes that a handle has n of something, if it is alive, and reports whether it is.
func (r *Report) Hold(ref block.Ref, what string, n int64) bool {
	alive := n != 0 && ref != 0 && r.Lives(ref)
	if alive {
		r.Holds = append(r.Holds, Hold{ref, what, n})
	}
	return alive
}

// Shares returns how much each holder has, of all that has been noted.
func (r *Report) Shares() map[block.Ref]int64 {
	shares := map[block.Ref]int64{}
	for _, h := range r.Holds {
		shares[h.Ref] += h.Count
	}
	return shares
}

// On returns the waiters on a list.
func (r *Report) On(list wait.List) []Waiter {
	return slices.DeleteFunc(slices.Clone(r.Waiters), func(w Waiter) bool { return w.List != list })
}

// Await notes that a waiter wants n of something. Its wait depends on nobody until the
// caller says so.
func (r *Report) Await(w Waiter, wants string, n int64) *Wait {
	r.Waits = append(r.Waits, &Wait{Waiter: w, Wants: wants, Count: n, Relation: HeldBy})
	return r.Waits[len(r.Waits)-1]
}

// AwaitAll is Await of one thing for each waiter on the lists.
func (r *Report) AwaitAll(wants string, lists ...wait.List) (waits []*Wait) {
	for _, list := range lists {
		for _, w := range r.On(list) {
			waits = append(waits, r.Await(w, wants, 1))
		}
	}
	return waits
}

// Either returns one of two words.
func Either(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}

// NewMailbox returns a Mailbox with the object's settings filled in.
func (r *Report) NewMailbox() *Mailbox {
	return &Mailbox{
		Capacity: r.Count, Persistent: !r.Has(block.Owned), Overwrite: r.Has(block.Overwrite), MaxSize: r.MaxSize, MaxBytes: r.MaxBytes,
		Durable: r.Uses(block.Durable), ByReference: r.Uses(block.ByReference),
	}
}
