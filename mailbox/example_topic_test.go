package mailbox_test

import (
	"bytes"
	"context"
	"fmt"

	"github.com/pipepost/pipepost/mailbox"
)

func ExampleTopic() {
	ctx := context.Background()
	prices, err := mailbox.CreateTopic[int]("prices", 16)
	check(err)
	defer prices.Close()
	ledger, err := mailbox.Subscribe[int](ctx, "prices")
	check(err)
	defer ledger.Close()

	check(prices.Publish(ctx, 101))
	check(prices.Publish(ctx, 99))

	// One that comes late can start with the latest message.
	display, err := mailbox.Subscribe[int](ctx, "prices", mailbox.Replay(1))
	check(err)
	defer display.Close()
	check(prices.Seal())

	for price, err := range ledger.All(ctx) {
		check(err)
		fmt.Println("ledger", price)
	}
	for price, err := range display.All(ctx) {
		check(err)
		fmt.Println("display", price)
	}
	// Output:
	// ledger 101
	// ledger 99
	// display 99
}

func ExampleLossy() {
	ctx := context.Background()
	readings, err := mailbox.CreateTopic[int]("readings", 2)
	check(err)
	defer readings.Close()
	gauge, err := readings.Subscribe(mailbox.Lossy())
	check(err)
	defer gauge.Close()

	for i := 1; i <= 10; i++ {
		check(readings.Publish(ctx, i)) // never waits for the gauge
	}
	reading, err := gauge.Receive(ctx)
	check(err)
	fmt.Println("read", reading, "and missed", gauge.Missed())
	// Output: read 9 and missed 8
}

func ExampleMailbox_SendInPlace() {
	ctx := context.Background()
	pictures, err := mailbox.Create[[]byte]("pictures", 4, mailbox.ByReference())
	check(err)
	defer pictures.Close()

	check(pictures.SendInPlace(ctx, 640*480, func(pixels []byte) error {
		for i := range pixels { // every byte, since the old contents are undefined
			pixels[i] = byte(i % 2)
		}
		return nil
	}))
	check(pictures.ReceiveInPlace(ctx, func(pixels []byte) error {
		fmt.Println(bytes.Count(pixels, []byte{1}), "of", len(pixels), "are lit")
		return nil
	}))
	// Output: 153600 of 307200 are lit
}

func ExampleSelectInOrder() {
	ctx := context.Background()
	urgent, err := mailbox.Create[string]("urgent", 10)
	check(err)
	defer urgent.Close()
	routine, err := mailbox.Create[string]("routine", 10)
	check(err)
	defer routine.Close()

	check(routine.Send(ctx, "sweep the floor"))
	check(urgent.Send(ctx, "put out the fire"))
	do := func(task string) error { fmt.Println(task); return nil }
	for range 2 {
		check(mailbox.SelectInOrder(ctx, urgent.Case(do), routine.Case(do)))
	}
	// Output:
	// put out the fire
	// sweep the floor
}
