// Empties is the textbook producer-consumer with messages. Two processes name
// each other, and N messages go round between them: empty one way, full the other.
package main

import (
	"context"
	"fmt"

	"github.com/pipepost/pipepost/examples/internal/demo"
	"github.com/pipepost/pipepost/mailbox"
)

const n, items = 3, 10

var ctx = context.Background()

type message struct{ Number, Item int }

func main() { demo.Main(consumer, demo.Roles{"producer": producer}) }

func consumer() {
	me := demo.Must(mailbox.Register[message]("consumer", n))
	defer me.Close()
	demo.Start("producer", 0, nil)

	for number := range n {
		demo.Check(me.Send(ctx, "producer", message{Number: number}))
	}
	for i := range items {
		m := demo.Must(me.ReceiveFrom(ctx, "producer"))
		demo.Require(m == message{i % n, i * i}, "%+v is out of turn", m)
		fmt.Printf("message %d brought %d\n", m.Number, m.Item)
		demo.Check(me.Send(ctx, "producer", message{Number: m.Number}))
	}
}

func producer(int) {
	me := demo.Must(mailbox.Register[message]("producer", n))
	defer me.Close()

	for i := range items {
		m := demo.Must(me.ReceiveFrom(ctx, "consumer"))
		m.Item = i * i
		demo.Check(me.Send(ctx, "consumer", m))
	}
	for range n {
		demo.Must(me.ReceiveFrom(ctx, "consumer"))
	}
	fmt.Printf("all %d messages came back empty\n", n)
}
