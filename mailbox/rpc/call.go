package rpc

import (
	"context"
	"errors"
	"fmt"
	"log"
	"runtime/debug"
	"sync"
	"time"
)

// A call is a request that a server has taken. It is also its handler's context.
type call struct {
	request
	server   *server
	delivery *delivery

	once sync.Once
	ctx  context.Context
}

// run calls the handler, and sees that the caller gets an answer.
func (c *call) run(h handler) {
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
	if err := h.run(c); err != nil {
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
