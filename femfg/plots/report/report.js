for (const controls of document.querySelectorAll(".controls")) {
  const frames = controls.parentElement.querySelectorAll("g");
  const [button, slider, label] = controls.children;
  let timer = null;

  const show = () => {
    frames.forEach((frame, number) => frame.classList.toggle("shown", number === +slider.value));
    label.textContent = frames[slider.value].dataset.label;
  };
  const advance = () => {
    slider.value = (+slider.value + 1) % frames.length;
    show();
  };
  const play = (playing) => {
    clearInterval(timer);
    timer = playing ? setInterval(advance, 120) : null;
    button.textContent = playing ? "Pause" : "Play";
  };

  button.addEventListener("click", () => play(!timer));
  slider.addEventListener("input", () => {
    play(false);
    show();
  });
  show();
}
