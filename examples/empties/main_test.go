package main

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pipepost/pipepost/examples/internal/demotest"
)

func TestMain(m *testing.M) { demotest.Main(m, main) }

func TestThreeMessagesCarryEveryItem(t *testing.T) {
	var want []string
	for i := range items {
		want = append(want, fmt.Sprintf("message %d brought %d", i%3, i*i))
	}
	assert.Equal(t, append(want, "all 3 messages came back empty"), demotest.Output(t))
}
