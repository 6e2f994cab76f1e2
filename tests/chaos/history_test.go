package main

import (
	"math"
	"testing"

	"github.com/anishathalye/porcupine"
)

func appended(at int64, token string, length int) porcupine.Operation {
	return porcupine.Operation{Input: request{"key", token}, Call: at, Output: response{length: length}, Return: at + 1}
}

func unanswered(at int64, token string) porcupine.Operation {
	return porcupine.Operation{Input: request{"key", token}, Call: at, Output: response{unknown: true}, Return: math.MaxInt64}
}

func read(at int64, value string) porcupine.Operation {
	return porcupine.Operation{Input: request{"key", ""}, Call: at, Output: response{value: value}, Return: at + 1}
}

func TestCheck(t *testing.T) {
	for name, it := range map[string]struct {
		legal      bool
		operations []porcupine.Operation
	}{
		"an unanswered append happens late":    {true, []porcupine.Operation{unanswered(0, "a"), appended(2, "b", 1), read(4, "ba")}},
		"an unanswered append does not happen": {true, []porcupine.Operation{unanswered(0, "a"), read(2, "")}},
		"a lost write":                         {false, []porcupine.Operation{appended(0, "a", 1), read(2, "")}},
		"a stale read":                         {false, []porcupine.Operation{appended(0, "a", 1), read(2, ""), read(4, "a")}},
		"a write that is read and then undone": {false, []porcupine.Operation{unanswered(0, "a"), read(2, "a"), read(4, "")}},
		"two primaries":                        {false, []porcupine.Operation{appended(0, "a", 1), appended(2, "b", 1), read(4, "ab")}},
	} {
		if err := check(it.operations); (err == nil) != it.legal {
			t.Errorf("%s: %v", name, err)
		}
	}
}
