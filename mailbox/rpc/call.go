package rpc

import (
	"context"
	"errors"
	"fmt"
	"log"
	"runtime/debug"
	"sync"
	"time"

	"github.com/pipepost/pipepost/internal/codec"
)

// A call is a request that a server has taken. It is also its handler's context.
type call struct {
	request
	server   *server
	delivery *delivery
	handler  *handler

	once sync.Once
	ctx  context.Context
}

// prepare reads the request and finds its handler, or returns what to answer with.
func (c *call) prepare() (f *failure) {
	var err error
	if c.request, err = parseRequest(c.delivery.Value); err == nil {
		err = codec.Message{Data: c.value}.CheckSize(c.server.maxSize)
	}
	if err != nil {
		return failureOf(err)
	}
	c.handler, f = c.server.service.find(c.request)
	return f
}

// run calls the handler, and sees that the caller gets an answer. It drops the
// errors of answering: the caller has been told of them, or else it has gone.
func (c *call) run() {
	returned := false
	defer func() {
		if returned {
			return
		}
		err := errors.New("handler called runtime.Goexit")
		if p := recover(); p != nil {
			err = fmt.Errorf("handler panicked: %v", p)
		}
		log.Printf("pipepost: rpc %q: %v\n%s", c.method, err, debug.Stack())
		_ = c.delivery.Fail(failureOf(err))
	}()
	if err := c.handler.run(c); err != nil {
		_ = c.delivery.Fail(failureOf(err))
	}
	returned = true
}

func (c *call) reply(result raw) error { return c.delivery.Reply(result) }

// watched returns a context that ends with the delivery's, and when the server
// ends its handlers. It is made when first needed, because watching the caller
// takes a goroutine, which costs more than a short call does.
func (c *call) watched() context.Context {
	c.once.Do(func() {
		ctx, cancel := context.WithCancel(c.delivery.Context())
		stop := context.AfterFunc(c.server.handling, cancel)
		context.AfterFunc(ctx, func() { stop() })
		c.ctx = ctx
	})
	return c.ctx
}

func (c *call) Deadline() (time.Time, bool) { return c.delivery.Context().Deadline() }
func (c *call) Done() <-chan struct{}       { return c.watched().Done() }
func (c *call) Err() error                  { return c.watched().Err() }

// Value asks the watched context too, since package context finds it that way.
func (c *call) Value(key any) any {
	if v := c.server.values.Value(key); v != nil {
		return v
	}
	return c.watched().Value(key)
}
