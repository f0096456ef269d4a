// Rendezvous has two processes that address each other by name, at capacity 0.
// A message passes only when both are there, so whoever comes first waits.
package main

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/pipepost/pipepost/examples/internal/demo"
	"github.com/pipepost/pipepost/mailbox"
)

var ctx = context.Background()

func main() { demo.Main(alice, demo.Roles{"bob": bob}) }

// alice is late for the first message, and early for the second.
func alice() {
	me := demo.Must(mailbox.Register[string]("alice", mailbox.Rendezvous))
	defer me.Close()
	demo.Start("bob", 0, nil)

	comeLate("alice")
	demo.Require(demo.Must(me.ReceiveFrom(ctx, "bob")) == "one", "wrong message")

	waited := comeFirst("bob", func() {
		demo.Require(demo.Must(me.ReceiveFrom(ctx, "bob")) == "two", "wrong message")
	})
	fmt.Printf("the receiver came first, and waited %d ms for the sender\n", waited)
}

func bob(int) {
	me := demo.Must(mailbox.Register[string]("bob", mailbox.Rendezvous))
	defer me.Close()

	waited := comeFirst("alice", func() { demo.Check(me.Send(ctx, "alice", "one")) })
	fmt.Printf("the sender came first, and waited %d ms for the receiver\n", waited)

	comeLate("bob")
	demo.Check(me.Send(ctx, "alice", "two"))
}

func comeLate(name string) {
	time.Sleep(100 * time.Millisecond)
	demo.Shared[atomic.Bool](name).Store(true)
}

// comeFirst times meet, and checks that it did not return before the other came.
func comeFirst(other string, meet func()) (ms int64) {
	came, began := demo.Shared[atomic.Bool](other), time.Now()
	meet()
	demo.Require(came.Load(), "did not wait for %s", other)
	return time.Since(began).Milliseconds()
}
