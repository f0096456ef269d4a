//go:build faults

package points

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/proctest"
	pipesync "github.com/pipepost/pipepost/sync"
)

func TestMain(m *testing.M) { proctest.Main(m) }

// A request asks an actor for one call.
type request struct {
	ID    int
	Verb  string
	N     int    // a size, or a number of permits
	Count int    // of messages in a batch
	Text  string // a name, a ticket or a point
	About int    // the ID of a message or a request
}

// A result is what a call returned.
type result struct {
	IDs  []int
	N    int
	Text string
	Err  string // the text of a sentinel, if it wraps one
}

// An event is news from an actor.
type event struct {
	ID      int
	Slept   bool
	Result  *result
	Trapped bool

	from  string
	ended bool // the process has
}

var sentinels = []error{
	context.Canceled, fs.ErrClosed, fs.ErrNotExist, io.EOF, errs.Gone, errs.NotOwner,
	errs.Sealed, errs.Full, errs.Empty, errs.PeerDied, errs.NoReply, errs.Busy, pipesync.ErrBroken,
}

func describe(err error) string {
	for _, sentinel := range sentinels {
		if errors.Is(err, sentinel) {
			return sentinel.Error()
		}
	}
	return err.Error()
}

// A kit is one actor's handles, and the verbs that use them.
type kit interface {
	perform(context.Context, request) (result, error)
}

// A performer makes each call in a goroutine of its own. It is the same in the
// test's process and in a child.
type performer struct {
	kit     kit
	report  func(event)
	cancels map[int]context.CancelFunc
}

func (p *performer) take(r request) {
	if r.Verb == "cancel" {
		p.cancels[r.About]()
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	p.cancels[r.ID] = cancel
	go func() {
		res, err := p.kit.perform(drowsy{ctx, sync.OnceFunc(func() { p.report(event{ID: r.ID, Slept: true}) })}, r)
		if err != nil {
			res.Err = describe(err)
		}
		p.report(event{ID: r.ID, Result: &res})
	}()
}

// drowsy tells when a call goes to sleep, for only then is Done needed.
type drowsy struct {
	context.Context
	sleeping func()
}

func (c drowsy) Done() <-chan struct{} {
	c.sleeping()
	return c.Context.Done()
}

// childRole is a performer with three more verbs: "arm", "observe" and "census".
var childRole = proctest.NewRole("actor", func(args []string) {
	report := func(e event) { proctest.Say(string(proctest.Must(json.Marshal(e)))) }
	p := performer{sceneNamed(args[0]).subject.kit(args[1], args[2]), report, map[int]context.CancelFunc{}}
	var mu sync.Mutex
	passages := map[string]int{}
	for orders := json.NewDecoder(os.NewFile(3, "orders")); orders.More(); {
		var r request
		proctest.Check(orders.Decode(&r))
		switch r.Verb {
		case "arm":
			fault.Arm(r.Text, r.Count, unix.Signal(r.N), func() { report(event{Trapped: true}) })
		case "observe":
			fault.Observe(func(point string) {
				mu.Lock()
				defer mu.Unlock()
				passages[point]++
			})
		case "census":
			mu.Lock()
			report(event{ID: r.ID, Result: &result{Text: string(proctest.Must(json.Marshal(passages)))}})
			mu.Unlock()
		default:
			p.take(r)
		}
	}
})
