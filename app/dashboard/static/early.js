// A page shows before its modules arrive. A button pressed in between waits for them, or the press would be lost.
{
  let pressed;
  const hold = (event) => {
    const button = event.target.closest("button");
    if (!button) return;
    pressed = button;
    event.preventDefault();
    event.stopPropagation();
  };
  addEventListener("click", hold, true);
  addEventListener("DOMContentLoaded", () => {
    removeEventListener("click", hold, true);
    pressed?.click();
  });
}
