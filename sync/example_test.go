package sync_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	stdsync "sync"

	"github.com/pipepost/pipepost/sync"
)

// The examples use goroutines and unnamed objects so that they can run here.
// Processes do the same with a name, or with a handle passed to link.Start.

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func ExampleMutex() {
	m, err := sync.OpenMutex("accounts")
	check(err)
	defer m.Close()

	check(m.Lock(context.Background()))
	if m.Abandoned() {
		fmt.Println("the last holder died: repair the accounts first")
	}

	other, err := sync.OpenMutex("accounts") // as another process would
	check(err)
	defer other.Close()
	fmt.Println(other.TryLock())
	check(m.Unlock())
	fmt.Println(other.TryLock())
	// Output:
	// false <nil>
	// true <nil>
}

func ExampleRWMutex() {
	m, err := sync.OpenRWMutex("")
	check(err)
	defer m.Close()

	check(m.RLock(context.Background()))
	fmt.Println(m.TryLock())
	check(m.RUnlock())
	fmt.Println(m.TryLock())
	// Output:
	// false <nil>
	// true <nil>
}

func ExampleSemaphore() {
	gigabytes, err := sync.OpenSemaphore("", 8)
	check(err)
	defer gigabytes.Close()

	check(gigabytes.Acquire(context.Background(), 6)) // they come back if this process dies
	fmt.Println(gigabytes.TryAcquire(3))
	check(gigabytes.Release(6))
	fmt.Println(gigabytes.Value())
	// Output:
	// false <nil>
	// 8 <nil>
}

func ExampleCond() {
	ctx := context.Background()
	m, err := sync.OpenMutex("")
	check(err)
	defer m.Close()
	changed, err := sync.OpenCond("")
	check(err)
	defer changed.Close()

	var result string // between processes, this might be a file
	check(m.Lock(ctx))
	go func() {
		check(m.Lock(ctx))
		result = "done"
		check(changed.Signal())
		check(m.Unlock())
	}()
	for result == "" {
		check(changed.Wait(ctx, m))
	}
	fmt.Println(result)
	check(m.Unlock())
	// Output: done
}

func ExampleMonitor() {
	type Account struct{ Balance int }
	ctx := context.Background()
	account, err := sync.OpenMonitor("", Account{Balance: 10})
	check(err)
	defer account.Close()

	go func() {
		check(account.Do(ctx, func(s *sync.Section[Account]) error {
			s.State.Balance += 50
			return s.Broadcast("paid in")
		}))
	}()
	check(account.Do(ctx, func(s *sync.Section[Account]) error {
		for s.State.Balance < 45 {
			if err := s.Wait("paid in"); err != nil {
				return err
			}
		}
		s.State.Balance -= 45
		fmt.Println(s.State.Balance, "left")
		return nil
	}))
	// Output: 15 left
}

func ExampleMonitor_Do() {
	ctx := context.Background()
	stock, err := sync.OpenMonitor("", 3)
	check(err)
	defer stock.Close()

	for _, order := range []int{5, 2} {
		err := stock.Do(ctx, func(s *sync.Section[int]) error {
			if *s.State -= order; *s.State < 0 {
				return errors.New("too few") // rolls back
			}
			fmt.Println(*s.State, "left")
			return nil
		})
		if err != nil {
			fmt.Println(err)
		}
	}
	// Output:
	// too few
	// 1 left
}

func ExampleBarrier() {
	const workers = 3
	barrier, err := sync.OpenBarrier("", workers)
	check(err)
	defer barrier.Close()

	var all stdsync.WaitGroup
	for range workers {
		all.Go(func() {
			for round := range 2 {
				arrival, err := barrier.Wait(context.Background())
				check(err)
				if arrival == 0 {
					fmt.Println("all have finished round", round)
				}
			}
		})
	}
	all.Wait()
	// Output:
	// all have finished round 0
	// all have finished round 1
}

func ExampleEvent() {
	ready, err := sync.OpenEvent("")
	check(err)
	defer ready.Close()

	go func() { check(ready.Set()) }()
	check(ready.Wait(context.Background()))
	fmt.Println(ready.IsSet())
	// Output: true <nil>
}
