package rpc

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/mailbox"
)

// A Service is a set of handlers, which [Method.Handle] and [Stream.Handle] add
// to. The zero value is ready. It is safe for concurrent use, and must not be
// copied once it has a handler.
type Service struct {
	mu       sync.Mutex                          // held to add a handler
	handlers atomic.Pointer[map[string]*handler] // replaced whole, so that calls take no lock
}

type handler struct {
	stream bool
	// run answers the call, unless it returns an error to answer it with.
	run  func(*call) error
	pace pace
}

// newHandler returns a handler that decodes the request for run, which answers
// with values of type Out.
func newHandler[Req, Out any](stream bool, run func(*call, Req) error) *handler {
	unsuitable := cmp.Or(codec.CheckType[Req](), codec.CheckType[Out]())
	return &handler{stream: stream, run: func(c *call) error {
		if unsuitable != nil {
			return unsuitable
		}
		req, err := decodeValue[Req](c.request)
		if err != nil {
			return err
		}
		return run(c, req)
	}}
}

func (s *Service) all() map[string]*handler {
	if handlers := s.handlers.Load(); handlers != nil {
		return *handlers
	}
	return nil
}

func (s *Service) add(name string, h *handler) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if name == "" {
		panic("rpc: a method or stream needs a name")
	}
	if _, taken := s.all()[name]; taken {
		panic(fmt.Sprintf("rpc: %q has a handler already", name))
	}
	handlers := map[string]*handler{name: h}
	maps.Copy(handlers, s.all())
	s.handlers.Store(&handlers)
}

// find returns the handler for a request, or the failure to answer it with.
func (s *Service) find(r request) (*handler, *failure) {
	var why string
	switch h, ok := s.all()[string(r.method)]; {
	case !ok:
		why = fmt.Sprintf("%.200q is not among those served: %s", r.method, cmp.Or(strings.Join(slices.Sorted(maps.Keys(s.all())), ", "), "none"))
	case h.stream == (len(r.items) > 0):
		return h, nil
	case h.stream:
		why = fmt.Sprintf("%q is a stream, but was called as a method", r.method)
	default:
		why = fmt.Sprintf("%q is a method, but was called as a stream", r.method)
	}
	return nil, &failure{[]string{codeNoMethod}, fmt.Sprintf("%v: %s", ErrNoMethod, why)}
}

// Serve takes the name, and answers calls until ctx ends. A name in use gives
// fs.ErrExist, but a dead server's name is free. Calls run in goroutines, up to
// [Limit] at once. Open streams do not count towards that limit, though a new one
// waits its turn among the calls. Handlers see the values of ctx.
//
// When ctx ends, Serve frees the name at once, so that queued calls go to a
// successor. It ends the streams, whose callers get [mailbox.ErrGone], gives
// running calls [Grace] before it ends their contexts, and returns nil. It does not
// wait for a handler that is still running a second after that; the caller of such
// a handler gets [mailbox.ErrPeerDied].
//
// If the name is removed, Serve stops in the same way and gives [mailbox.ErrGone].
func (s *Service) Serve(ctx context.Context, name string, opts ...Option) error {
	return errs.Op("serve", name, s.serve(ctx, name, opts))
}

func (s *Service) serve(ctx context.Context, name string, opts []Option) error {
	c, err := configure(opts)
	if err != nil {
		return err
	}
	if name == "" { // which would make a mailbox that no client can reach
		return errs.Invalid("name is empty")
	}
	inbox, err := c.createInbox(name)
	if err != nil {
		return err
	}
	sweepStreams(c.dir)
	defer sweepStreams(c.dir)
	defer inbox.Close()
	srv := &server{service: s, inbox: inbox, dir: c.dir, maxSize: c.maxSize, crew: crew{limit: c.limit}}
	err = srv.accept(ctx)
	// Removing a mailbox fails its queued calls with ErrGone, and still lets those
	// that were taken be answered. If this one has ended, the name may be another's.
	if _, ended := inbox.Stats(); ended == nil {
		_ = mailbox.Remove(name, mailbox.Dir(c.dir)) // if it fails, Close frees the name
	}
	srv.finish(c.grace)
	return err
}
